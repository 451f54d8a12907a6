"""Run the notebooks, and fail if their stored text differs from the new by more than rounding.

    python -m tests.notebooks [--update] [NOTEBOOK ...]

``--update`` stores the new outputs instead. Pictures are not compared, only counted.
"""

import argparse
import copy
import difflib
import html
import os
import re
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "notebooks"
WIDGET = "application/vnd.jupyter.widget-view+json"
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")
BAR = re.compile(r"^.*\[\d\d:\d\d[<,].*\n?", re.MULTILINE)
# A warning begins with the file that ran its cell, whose name changes with every run.
CELL_FILE = re.compile(r"^\S+\.py:\d+: (?=\w+Warning: )", re.MULTILINE)
VOLATILE = re.compile(
    r"\b\d+\.\d+\.\d+[\w.+]*"  # a version
    r"|(?<![\w.])\d+(\.\d+)? (ms|s|seconds?)(?=[\s.,;)]|$)"  # a timing
    r"|\b0x[0-9a-f]+"  # an address
)


def lasting(outputs):
    """Return a cell's outputs without progress bars or the paths of this machine."""
    kept = []
    for output in copy.deepcopy(outputs):
        if output["output_type"] == "stream":
            output["text"] = CELL_FILE.sub("", BAR.sub("", output["text"].replace("\r", "\n")))
            if not output["text"].strip():
                continue
        if WIDGET not in output.get("data", {}):
            kept.append(output)
    return kept


def text_of(outputs):
    """Return what a reader sees of a cell's outputs, with the warnings last."""
    shown, warned = "", ""
    for output in lasting(outputs):
        data = output.get("data", {})
        if output.get("name") == "stderr":  # it races with the other outputs
            warned += output["text"]
        elif output["output_type"] == "stream":
            shown += output["text"]
        elif "image/png" in data:
            shown += "[picture]\n"
        elif "text/html" in data:
            page = re.sub(r"<style.*?</style>|\n", " ", data["text/html"], flags=re.DOTALL)
            page = re.sub(r"</(tr|p|h\d|li)>", "\n", page)
            shown += html.unescape(re.sub(r"<[^>]*>", " ", page)) + "\n"
        else:
            shown += data.get("text/markdown", data.get("text/plain", output.get("evalue"))) + "\n"
    return shown + warned


def same_number(old, new):
    """Counts must be equal. Others may differ by one in the last digit of the longer."""
    if not re.search("[.e]", old + new):
        return old == new
    a, b = (Decimal(text.replace(",", "")) for text in (old, new))
    last_digit = Decimal(10) ** min(a.as_tuple().exponent, b.as_tuple().exponent)
    # A frame prints more digits than an iterative fit determines.
    return abs(a - b) <= max(last_digit, abs(a) / 10_000)


def same_text(old, new):
    """Tell whether two texts differ only in rounding, spacing, timings and versions."""
    old, new = (NUMBER.split(VOLATILE.sub("", text)) for text in (old, new))
    words = [["".join(part.split()) for part in parts[::2]] for parts in (old, new)]
    return words[0] == words[1] and all(map(same_number, old[1::2], new[1::2]))


def differences(stored, fresh):
    """Yield a diff for each cell whose stored text is stale."""
    for position, cells in enumerate(zip(stored["cells"], fresh["cells"], strict=True)):
        texts = [text_of(cell.get("outputs", [])) for cell in cells]
        if not same_text(*texts):
            old, new = ([" ".join(line.split()) for line in text.splitlines()] for text in texts)
            lines = difflib.unified_diff(old, new, f"cell {position}, stored", "new", lineterm="")
            yield "\n".join(lines)


def run(stored):
    """Return a copy of a notebook with new outputs. The files that it writes are thrown away."""
    from nbclient import NotebookClient

    fresh = copy.deepcopy(stored)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(fresh, timeout=600, record_timing=False, store_widget_state=False)
        client.execute(cwd=folder, env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"})
    fresh.metadata.pop("widgets", None)
    for cell in fresh.cells:
        cell.metadata.pop("execution", None)
        if cell.cell_type == "code":
            cell.outputs = lasting(cell.outputs)
    return fresh


def main():
    import nbformat
    from nbclient.exceptions import CellExecutionError

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--update", action="store_true", help="store the new outputs")
    options, failed = parser.parse_args(), []
    for path in options.notebooks:
        print(path.name, flush=True)
        stored = nbformat.read(path, as_version=4)
        try:
            fresh = run(stored)
        except CellExecutionError as error:
            print(error)
            failed.append(f"{path.name} does not run.")
            continue
        if options.update:
            nbformat.write(fresh, path)
        elif stale := list(differences(stored, fresh)):
            print(*stale, sep="\n")
            failed.append(f"{path.name} is stale: run with --update, and check its prose.")
    sys.exit("\n".join(failed) or 0)


if __name__ == "__main__":
    main()
