"""Save the table and the figure of paper.rst."""

from pathlib import Path

from samem.paper import Reproduction

if __name__ == "__main__":
    paper, folder = Reproduction(), Path(__file__).parent
    paper.table.to_csv(folder / "tables" / "paper_pbc.csv")
    paper.plot_curves().savefig(folder / "paper.png", dpi=90)
