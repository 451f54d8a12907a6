"""Run the README's example, and save its figure as docs/curves.png."""

import doctest
from pathlib import Path

DOCS = Path(__file__).parent

if __name__ == "__main__":
    names = {}
    for example in doctest.DocTestParser().get_examples((DOCS.parent / "README.rst").read_text()):
        exec(example.source, names)
    names["fig"].set_size_inches(10, 3.6)
    names["fig"].savefig(DOCS / "curves.png", dpi=90)
