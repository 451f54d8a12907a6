"""The paper's figures, and a check of a comparison table against its Table 4."""

from decimal import Decimal
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent


def pbc_subgroups():
    return pd.read_csv(HERE / "published_pbc_subgroups.csv", index_col="id")["subgroup"]


def pbc_comparison():
    """Table 4 as printed: text, so that each cell keeps its number of digits."""
    return pd.read_csv(HERE / "published_pbc_comparison.csv", index_col="variable", dtype=str)


def simulations():
    return pd.read_csv(HERE / "published_simulations.csv")


def cells_that_differ(table):
    """The cells of Table 4 from which ``table`` is more than one last printed digit away."""
    differ = []
    for variable, row in pbc_comparison().iterrows():
        for column, printed in row.items():
            value = table.loc[variable, column]
            if printed.startswith("<"):
                agrees = value < float(printed[1:])
            else:
                agrees = abs(value - float(printed)) <= 10.0 ** Decimal(printed).as_tuple().exponent
            if not agrees:
                differ.append((variable, column))
    return differ
