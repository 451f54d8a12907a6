"""The results of the paper's simulations."""

from pathlib import Path

import pandas as pd


def simulations():
    return pd.read_csv(Path(__file__).parent / "published_simulations.csv")
