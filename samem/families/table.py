"""The families by name, and the event. No module outside this package imports one of them."""

from __future__ import annotations

from dataclasses import replace

from samem.design.blueprint import Blueprint
from samem.families.base import Event, Family
from samem.families.cohort import Cohort
from samem.families.errors import State
from samem.families.event.hazard import Hazard, hazard_of
from samem.families.event.joint import JointHazard
from samem.families.gaussian.family import Gaussian
from samem.families.gaussian.transformed import Transformed
from samem.families.glmm import beta, binomial, counts, latent
from samem.families.transform import Transform

_KINDS: tuple[type[Family], ...] = (
    Gaussian,
    binomial.Binomial,
    counts.Poisson,
    counts.NegativeBinomial,
    counts.ZeroInflatedPoisson,
    beta.Beta,
    latent.Ordinal,
    latent.Censored,
)
FAMILIES = {kind.name: kind for kind in _KINDS}


def family_from_state(state: State) -> Family:
    """Invert `Family.to_state`."""
    return (Transformed if "transform" in state else FAMILIES[state["name"]]).from_state(state)


def with_transform(family: Family, transform: Transform) -> Family:
    """Return a Gaussian family with a transform of its response."""
    return Transformed(errors=family.errors, transform=transform)


def with_event(blueprint: Blueprint, cohort: Cohort) -> Cohort:
    """Return the cohort with the event's factor in its likelihood, if there is an event."""
    if blueprint.event is None:
        return cohort
    hazard = hazard_of(cohort, blueprint.event.hazard == "spline")
    if blueprint.event.associations:
        hazard = JointHazard.of(hazard, blueprint.event, cohort.columns)
    return cohort.with_columns(replace(cohort.columns, hazard=hazard))


def event_from_state(state: State | None) -> Event:
    """Invert `Event.to_state`."""
    return (JointHazard if "associations" in state else Hazard)(**state) if state else Event()
