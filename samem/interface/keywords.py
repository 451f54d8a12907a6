"""What to write in place of the keywords of MixedLM, lcmm, nlme, flexmix and scikit-learn."""

from collections.abc import Callable, Iterable
from inspect import signature

from samem.exceptions import OptionError
from samem.support.messages import suggest

_ADVICE = {
    "re_formula exog_re random": "Put random effects in the formula, as in "
    "'y ~ s(time) + (1 + time|id)'.",
    "vc_formula exog_vc": "Put each variance component in the formula, as in "
    "(1|id) + (0 + time|id); the subject is the only grouping factor.",
    "idiag free": "For uncorrelated random effects, write (1 + time||id) in the formula.",
    "subject id group": "Name the subject in the formula, as in (1|id), or pass groups= "
    "to from_formula().",
    "mixture": "Each s() term of the formula has subgroups, unless it says subgroups=1.",
    "classmb concomitant membership": "Pass the predictors of subgroup to from_formula(), as in "
    "membership='gender + age'.",
    "ng k n_components n_clusters n_classes n_subgroups": "Give the number of subgroups as "
    "fit(n_subgroups=2), or leave it out to search for it.",
    "cor correlation corstr": "Pass cov_struct='exchangeable', 'ar1' or 'car1' to "
    "from_formula(), the last two with time=.",
    "na_action na.action": "Pass missing='drop' or 'raise' to from_formula().",
    "reml": "samem fits by maximum likelihood, so that criteria can compare subgroups' curves: "
    "leave it out.",
    "nrep rep n_init": "Give the number of starts as fit(n_starts=20).",
    "random_state": "Give the seed as fit(seed=1).",
    "start_params b": "samem chooses its own starts; fit(n_starts=50) tries more.",
    "cov_type": "Standard errors are always robust by subject. To make them robust by site, "
    "pass cluster='site' to from_formula().",
    "disp verbose": "Show or hide the progress bar with fit(progress=).",
    "nproc": "Give the number of workers as fit(n_jobs=2).",
}

#: The remedy for each keyword, in lower case.
_FOREIGN = {name: advice for names, advice in _ADVICE.items() for name in names.split()}


def refuse_unknown(function: Callable[..., object], unknown: Iterable[str]) -> None:
    """Raise for the first keyword that ``function`` does not take, with any advice on it."""
    for name in unknown:
        known = [option for option in signature(function).parameters if option != "unknown"]
        hint = suggest(name, known) or f" Its options are {', '.join(known)}."
        if name.lower() in _FOREIGN:
            hint = f" {_FOREIGN[name.lower()]}{suggest(name, known) * (name + 's' in known)}"
        raise OptionError(f"{function.__name__}() has no option {name!r}.{hint}")
