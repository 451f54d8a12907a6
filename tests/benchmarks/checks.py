"""How often check() fails a true model, and how often it catches a wrong one.

    python -m tests.benchmarks.checks --jobs 2

Each cohort has 100 subjects and up to 6 visits; tests/misfits.py describes them.
"""

from tests.benchmarks.runner import Study, grid, main, means
from tests.misfits import TRUE, WRONG, fit


def replicate(seed, model, case):
    return {"some check fails": not fit(case, seed).check()["ok"].all()}


SETTINGS = grid(model=["true"], case=list(TRUE)) + grid(model=["wrong"], case=list(WRONG))
STUDY = Study("checks", SETTINGS, replicate, lambda f: means(f, ["model", "case"], 2))

if __name__ == "__main__":
    main(STUDY, description=__doc__)
