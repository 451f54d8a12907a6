"""Check the arguments that describe the response."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr

from samem.design.blueprint import Blueprint
from samem.design.response import ResponseSpec
from samem.exceptions import OptionError, SAMEMWarning
from samem.support.messages import warn
from samem.support.options import one_of

_PROBES = np.array([-2.0, 0.5])  # two values tell a shift, a scale or other tails
#: By name: how the response is read, and the links, the default first.
_FAMILIES = {
    "gaussian": ("real", ("identity",)),
    "binomial": ("binary", ("logit", "probit", "cloglog")),
    "poisson": ("count", ("log",)),
    "negbin": ("count", ("log",)),
    "zip": ("count", ("log",)),
    "ordinal": ("ordinal", ("logit",)),
}


def check_family(
    family: Any, offset: Any, exposure: Any, limits: Any
) -> tuple[dict[str, Any], ResponseSpec | None, dict[str, Any]]:
    """Return the family's settings, how to read the response, and the columns that go with it."""
    name, link = _name_and_link(family)
    given = {"offset": offset, "exposure": exposure}
    numbers = [-np.inf, np.inf]
    if limits is not None:
        if name != "gaussian":
            raise OptionError(
                f"limits= censors a Gaussian response, and a {name} one has its own range. Leave "
                "it out."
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
    if np.isfinite(numbers).any() or companions.keys() & {"lower", "upper"}:
        name = "censored"
    if exposure is not None and link != "log":
        raise OptionError(
            "exposure= multiplies a rate, so it needs a count family. Use offset= otherwise."
        )
    if name == "gaussian":
        if offset is not None:
            raise OptionError(
                "For a Gaussian response, take the offset off it in the formula: I(y - offset) ~ "
                "..."
            )
        return {}, None, {}
    ends = numbers[0], numbers[1]
    settings = {"family": name, "link": link, "limits": ends if name == "censored" else None}
    return settings, ResponseSpec(_FAMILIES.get(name, ("real",))[0], limits=ends), companions


def _name_and_link(family: Any) -> tuple[str, str]:
    if isinstance(family, str):
        name = one_of("family", family, list(_FAMILIES))
        return name, _FAMILIES[name][1][0]
    from statsmodels.genmod import families

    kinds = {
        "gaussian": families.Gaussian,
        "binomial": families.Binomial,
        "poisson": families.Poisson,
        "negbin": families.NegativeBinomial,
    }
    for name, kind in kinds.items():
        if family is kind:
            return name, _FAMILIES[name][1][0]
        if type(family) is kind:
            link, links = type(family.link).__name__.lower(), _FAMILIES[name][1]
            if link not in links:
                raise OptionError(
                    f"A {name} response takes the link {' or '.join(links)}, not {link}."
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
            return name, link
    raise OptionError(
        f"family={family!r} is not one that samem fits. Use one of "
        f"{', '.join(map(repr, _FAMILIES))}, or statsmodels' Binomial, Poisson or NegativeBinomial."
    )


def refuse_gaussian_options(
    options: dict[str, Any],
    cov_struct: str,
    fixed: float | None,
    blueprint: Blueprint | None = None,
) -> None:
    """Refuse, for any other family, what only normal errors can have."""
    if (family := options.get("family", "gaussian")) == "gaussian":
        return
    asked = [f"cov_struct={cov_struct!r}"] * (cov_struct in ("ar1", "car1") or bool(fixed))
    asked += ["tails='t'"] * (options["tails"] == "t")
    asked += ["variances="] * any(
        term.variances != "shared" for term in (blueprint.smooths if blueprint else ())
    )
    if asked:
        reason = (
            "its likelihood is integrated row by row, over independent normal errors of one "
            "variance"
            if family == "censored"
            else "its variance follows from its mean, so it has no errors to correlate or scale"
        )
        raise OptionError(
            f"A {family} response does not support {' or '.join(asked)}: {reason}. A random slope "
            "or curve, such as (s(time)|id), lets subjects drift."
        )
