"""Save the paper's Figure 1, with the published curves, as docs/paper.png."""

from pathlib import Path

from samem.paper import Reproduction

if __name__ == "__main__":
    Reproduction().plot_curves().savefig(Path(__file__).with_name("paper.png"), dpi=90)
