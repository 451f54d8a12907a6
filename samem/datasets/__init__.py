"""Example data: the Mayo Clinic PBC trial, and the simulations of Bo and Zhang."""

from samem.datasets.pbc import load_pbc
from samem.datasets.simulation import simulate

__all__ = ["load_pbc", "simulate"]
