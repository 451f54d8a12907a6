"""Time, peak memory and accuracy of a default fit, beside R's packages and one ``smf.ols``.

    python -m tests.benchmarks.speed --fresh

Run it on an idle Linux machine with 8 GB free, and R's flexmix, mvtnorm, nlme, lme4, glmmTMB and
jsonlite. Each measurement has a new process with one thread. "samem" is
``from_formula(...).fit()``, the whole search included, and "summary" goes on to the printed
summary. Memory is the peak of the process, the data included. "flexmix search" has no random
effects and tries 1 to 5 classes from 3 starts each; "flexmix mixed" is FLXMRlmm with 4 classes and
one start. The project's targets are printed, and not written to the manual.
"""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from tests.benchmarks.runner import ROOT, Study, main

KEYS = ["program", "cohort", "n", "options"]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
TIME_IMPORT = (
    "import time, statsmodels.api; started = time.perf_counter(); import samem.model; "
    "print(time.perf_counter() - started)"
)


def task(n, program="samem", cohort="Case III", options=""):
    return program, cohort, n, options


def drifting(options=""):
    return task(2000, cohort="Case III, drifting", options=options)


def binary(n, program="samem"):
    return task(n, program, "binary", "binomial")


IMPORT, SUMMARY = task(0, "import samem", "none"), "samem, summary"
# The figure, its task, the task that it is divided by, and the most that it may be.
TARGETS = [
    *(
        ("seconds", task(n, SUMMARY, cohort), task(n, "lmer", "realistic"), most)
        for n, most in ((2000, 8), (10**5, 1))
        for cohort in ("realistic", "realistic, exp")
    ),
    ("seconds", task(200, SUMMARY), task(200, "flexmix search"), 1),
    ("seconds", task(200, SUMMARY), task(200, "flexmix mixed"), 0.1),
    ("seconds", task(2000, SUMMARY), task(2000, "flexmix search"), 0.2),
    ("seconds", task(10**5, SUMMARY), task(10**5, "OLS, summary"), 1.1),
    ("seconds", task(10**6, SUMMARY), task(10**5, SUMMARY), 12),
    ("memory", task(10**6, SUMMARY), None, 8000),
    ("seconds", task(1000, SUMMARY, "ten terms"), task(1000, SUMMARY, "two terms"), 10),
    ("seconds", task(312, SUMMARY, "PBC stage", "ordinal"), None, 30),
    *(("seconds", drifting(errors), drifting(), 1.5) for errors in ("ar1", "car1")),
    *(("seconds", drifting(f"{errors}, nugget"), drifting(), 3) for errors in ("ar1", "car1")),
    ("seconds", *(task(2000, name, "slopes", "car1, nugget") for name in ("samem", "lme")), 0.1),
    ("seconds", binary(2000), binary(2000, "flexmix search"), 1 / 3),
    ("seconds", binary(2000), binary(2000, "glmmTMB"), 1),
    ("memory", binary(10**5), None, 8000),
    ("seconds", *(task(2000, cohort="dropout", options=event) for event in ("event", "")), 2),
    ("seconds", task(2000, SUMMARY, "3 responses"), task(2000, SUMMARY, "1 response"), 6),
    ("seconds", IMPORT, None, 0.2),
]
OTHERS = [
    task(312, SUMMARY, "PBC"),
    task(2000, SUMMARY, "20 levels"),
    task(10**5, cohort="1% subgroup"),
    *(task(n, cohort=f"{250_000 // n} visits", options="car1") for n in (50, 5000)),
]
TASKS = list(dict.fromkeys([*(one for _, *both, _ in TARGETS for one in both if one), *OTHERS]))


def python(*arguments):
    command, environment = [sys.executable, *arguments], os.environ | ONE_THREAD
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"Exit status {done.returncode}:\n{done.stderr}")
    return json.loads(done.stdout)


def replicate(seed, **setting):
    if setting["program"] == "import samem":
        # An installed package has its bytecode, which the first of these two runs writes.
        with tempfile.TemporaryDirectory() as cache:
            code = f"import sys; sys.dont_write_bytecode = False; {TIME_IMPORT}"
            arguments = "-X", f"pycache_prefix={cache}", "-c", code
            python(*arguments)
            return {"seconds": python(*arguments)}
    return python("-m", "tests.benchmarks.speed_task", json.dumps({"seed": seed, **setting}))


def runs(setting):
    """Three runs of what a target rests on, unless it takes a minute."""
    is_slow = setting["n"] * (1 + 99 * (setting["cohort"] == "binary")) >= 10**6
    is_slow |= setting["program"] in ("flexmix search", "lme") and setting["n"] >= 2000
    if tuple(setting.values()) == task(10**5, SUMMARY):
        return 5  # its time turns on the sample that is drawn
    return 1 if is_slow or tuple(setting.values()) in OTHERS else 3


def targets(table):
    rows = []
    for figure, ours, base, limit in TARGETS:
        values = table[figure].to_dict() | {None: 1}
        if ours in values and base in values:
            value = values[ours] / values[base]
            name = " / ".join(" ".join(map(str, one)).strip() for one in (ours, base) if one)
            rows.append(
                [
                    f"{figure}: {name}",
                    f"{value:.4g}",
                    f"{limit:g}",
                    "yes" if value <= limit else "no",
                ]
            )
    return pd.DataFrame(rows, columns=["figure", "measured", "at most", "met"])


def hardware():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    facts = {
        "Processor": f"{processor[1] if processor else platform.machine()}, one thread",
        "Memory": f"{memory / 1e9:.0f} GB",
        "Python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "pandas", "statsmodels")},
    }
    return pd.DataFrame(facts.items(), columns=["item", "value"])


def summarise(frame):
    figures = {
        "seed": "count",
        "rows": "first",
        "seconds": "median",
        "memory": "max",
        "accuracy": "mean",
        "numbers right": "mean",
    }
    frame = frame.reindex(columns=[*KEYS, *figures]).astype(dict.fromkeys(figures, float))
    table = frame.groupby(KEYS, sort=False).agg(figures)
    table.insert(3, "slowest", frame.groupby(KEYS, sort=False)["seconds"].max())
    print(f"\ntargets\n{targets(table).to_string(index=False)}")
    shown = table.drop(index=[IMPORT], errors="ignore").reset_index()
    shown = shown.round(
        {"seconds": 2, "slowest": 2, "memory": 0, "accuracy": 4, "numbers right": 2}
    )
    shown = shown.astype({"rows": "Int64", "memory": "Int64"})
    return {
        "speed": shown.rename(columns={"n": "subjects", "seed": "runs", "memory": "peak MB"}),
        "speed_hardware": hardware(),
    }


if __name__ == "__main__":
    settings = [dict(zip(KEYS, values, strict=True)) for values in TASKS]
    main(Study("speed", settings, replicate, summarise, runs), description=__doc__)
