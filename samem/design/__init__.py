"""Formula and frame in; a frozen design of arrays, sorted by subject, out."""

from samem.design.arrays import Design
from samem.design.auxiliary import evaluate_variables
from samem.design.blueprint import Blueprint
from samem.design.builder import build
from samem.design.dataset import Dataset
from samem.design.environment import capture_environment
from samem.design.messages import suggest, warn
from samem.design.smooths import SmoothTerm
from samem.design.spline import SplineBasis
from samem.design.subjects import match_ids

__all__ = [
    "Blueprint",
    "Dataset",
    "Design",
    "SmoothTerm",
    "SplineBasis",
    "build",
    "capture_environment",
    "evaluate_variables",
    "match_ids",
    "suggest",
    "warn",
]
