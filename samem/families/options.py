"""Check the arguments that describe the response."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr

from samem.design.blueprint import Blueprint
from samem.design.response import TRANSFORMS, ResponseSpec
from samem.exceptions import OptionError, SAMEMWarning
from samem.families.base import Family
from samem.families.table import FAMILIES
from samem.support.messages import warn
from samem.support.options import one_of

_PROBES = np.array([-2.0, 0.5])  # two values tell a shift, a scale or other tails
#: The families that ``family=`` names. The others are reached through ``limits=``.
_NAMED = [name for name in FAMILIES if all(name != k.with_limits for k in FAMILIES.values())]


def check_family(
    family: Any, offset: Any, exposure: Any, limits: Any, transform: Any
) -> tuple[dict[str, Any], ResponseSpec | None, dict[str, Any]]:
    """Return the family's settings, how to read the response, and the columns that go with it."""
    kind, link = _kind_and_link(family)
    given = {"offset": offset, "exposure": exposure}
    numbers = [-np.inf, np.inf]
    if limits is not None:
        if not kind.with_limits:
            raise OptionError(
                f"limits= censors a Gaussian response, and a {kind.name} one has its own range. "
                "Leave it out."
            )
        if not isinstance(limits, tuple | list) or len(limits) != 2:
            raise OptionError(
                "limits must be (lower, upper): numbers, columns or None, as in (0, None)."
            )
        for k, (role, limit) in enumerate(zip(("lower", "upper"), limits, strict=True)):
            if isinstance(limit, Real):
                numbers[k] = float(limit)
            else:
                given[role] = limit
        if not numbers[0] < numbers[1]:
            raise OptionError(f"limits={limits!r} must have its lower end under its upper one.")
    companions = {role: column for role, column in given.items() if column is not None}
    ends = numbers[0], numbers[1]
    has_limits = np.isfinite(numbers).any() or companions.keys() & {"lower", "upper"}
    if transform is not None:
        one_of("transform", transform, TRANSFORMS)
        if not kind.is_linear:
            raise OptionError(
                f"transform= bends a Gaussian response, and a {kind.name} one has its link. Leave "
                "one of them out."
            )
        if companions:
            raise OptionError(
                "One transform serves every row, so it takes no offset or exposure, and limits= "
                "must be numbers. Leave those out, or transform=."
            )
        settings = {"transform": transform, "limits": ends if has_limits else None}
        return settings, ResponseSpec(transform, limits=ends), {}
    if has_limits:
        kind = FAMILIES[kind.with_limits]
    if exposure is not None and link != "log":
        raise OptionError(
            "exposure= multiplies a rate, so it needs a count family. Use offset= otherwise."
        )
    if kind.is_linear:
        if offset is not None:
            raise OptionError(
                "For a Gaussian response, take the offset off it in the formula: I(y - offset) ~ "
                "..."
            )
        return {}, None, {}
    settings = {"family": kind.name, "link": link, "limits": ends if has_limits else None}
    return settings, replace(kind.spec, limits=ends), companions


def _kind_and_link(family: Any) -> tuple[type[Family], str]:
    if isinstance(family, str):
        kind = FAMILIES[one_of("family", family, _NAMED)]
        return kind, kind.links[0]
    from statsmodels.genmod import families

    for kind in (kind for kind in FAMILIES.values() if kind.in_statsmodels):
        theirs, links = getattr(families, kind.in_statsmodels), kind.links
        if family is theirs:
            return kind, links[0]
        if type(family) is theirs:
            link = type(family.link).__name__.lower()
            if link not in links:
                raise OptionError(
                    f"A {kind.name} response takes the link {' or '.join(links)}, not {link}."
                )
            if link == "probit" and not np.allclose(family.link.inverse(_PROBES), ndtr(_PROBES)):
                raise OptionError(
                    "The probit link is that of the standard normal, and this one has another "
                    "dbn. Leave dbn out, or use the link logit or cloglog."
                )
            if getattr(family, "alpha", 1.0) != 1.0:  # 1 is statsmodels' default
                warn(
                    f"The dispersion is estimated, so alpha={family.alpha:g} is not used. See "
                    "res.dispersion, and write family='negbin'.",
                    SAMEMWarning,
                )
            return kind, link
    raise OptionError(
        f"family={family!r} is not one that samem fits. Use one of "
        f"{', '.join(map(repr, _NAMED))}, or statsmodels' Binomial, Poisson or NegativeBinomial."
    )


def family_in(options: dict[str, Any]) -> type[Family]:
    """Return the family of a model's options."""
    return FAMILIES[options.get("family", "gaussian")]


def refuse_options(
    options: dict[str, Any],
    cov_struct: str,
    fixed: float | None,
    blueprint: Blueprint | None = None,
) -> None:
    """Refuse what only normal errors can have, if the family has none."""
    if not (kind := family_in(options)).refusal:
        return
    asked = [f"cov_struct={cov_struct!r}"] * (cov_struct in ("ar1", "car1") or bool(fixed))
    asked += ["tails='t'"] * (options["tails"] == "t")
    asked += ["variances="] * any(
        term.variances != "shared" for term in (blueprint.smooths if blueprint else ())
    )
    if blueprint and blueprint.event and blueprint.event.associations:
        raise OptionError(
            f"value() and slope() need a Gaussian response, and this one is {kind.name}: only "
            "then are a subject's random effects normal given its visits. Leave them out, so that "
            "the hazard depends on the subgroups."
        )
    if asked:
        raise OptionError(
            f"A {kind.name} response does not support {' or '.join(asked)}: {kind.refusal}. A "
            "random slope or curve, such as (s(time)|id), lets subjects drift."
        )
