"""Run the README's example, and save its figure as docs/pbc.png."""

import doctest
from pathlib import Path

DOCS = Path(__file__).parent

if __name__ == "__main__":
    names = {}
    for example in doctest.DocTestParser().get_examples((DOCS.parent / "README.rst").read_text()):
        exec(example.source, names)
    names["fig"].savefig(DOCS / "pbc.png", dpi=90)
