"""Example data: the Mayo Clinic PBC trial, and the results and simulations of Bo and Zhang."""

from samem.datasets.pbc import load_pbc
from samem.datasets.published import load_pbc_published
from samem.datasets.simulation import simulate

__all__ = ["load_pbc", "load_pbc_published", "simulate"]
