"""Run seeded studies, resume them from a cache, and write their tables for the docs.

A script lists its studies and calls ``main``. Replicate r of every setting gets seed r, so
settings are compared on the same random draws. Replicates are the outermost loop, so a run that
is stopped early is balanced, and Ctrl-C still writes the tables.
"""

import argparse
import hashlib
import json
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import joblib
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Study:
    """A grid of settings, what to measure on each, and how to tabulate it.

    ``replicate(seed, **setting)`` returns a dict of figures, or a list of them. ``summarise``
    gets a frame with a row for each such dict, beside its setting and ``seed``, and returns the
    table, or a dict of tables by file name. ``runs`` may be a function of the setting.
    """

    name: str
    settings: list[dict]
    replicate: Callable
    summarise: Callable
    runs: int | Callable = 100

    def runs_of(self, setting):
        return self.runs(setting) if callable(self.runs) else self.runs


def grid(**choices):
    """Every combination of the choices, as settings."""
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def means(frame, by, digits=4):
    """A summary for most studies: the count of runs and the mean of every figure."""
    groups = frame.groupby(by, sort=False)
    table = groups.mean(numeric_only=True).drop(columns="seed").round(digits)
    table.insert(0, "runs", groups["seed"].nunique())
    return table.reset_index()


def main(*studies, description=None):
    options = _parse_options(description)
    code = _fingerprint()
    chosen = [
        (study, setting)
        for study in studies
        for setting in study.settings
        if _matches(options.only, study, setting)
    ]
    if not chosen:
        sys.exit(f"--only matches nothing. The studies are {[study.name for study in studies]}.")
    studies = [study for study in studies if any(study is other for other, _ in chosen)]
    caches = {study.name: _Cache(options.cache / f"{study.name}.jsonl") for study in studies}
    if options.fresh:
        for study, setting in chosen:
            caches[study.name].forget(setting)

    most = max(study.runs_of(setting) for study, setting in chosen)
    pending = [
        (study, setting, seed)
        for seed in range(most if options.runs is None else min(most, options.runs))
        for study, setting in chosen
        if seed < study.runs_of(setting) and not caches[study.name].has(setting, seed)
    ]
    parallel = joblib.Parallel(options.jobs, return_as="generator")
    outcomes = parallel(joblib.delayed(_attempt)(s.replicate, *task) for s, *task in pending)
    try:
        for outcome, (study, _, _) in zip(outcomes, tqdm(pending, disable=None), strict=True):
            caches[study.name].add({**outcome, "code": code})
    except KeyboardInterrupt:
        print("Stopped. Run the same command to resume.")
    failures = sum(_report(study, caches[study.name], code, options.tables) for study in studies)
    if failures:
        sys.exit(f"{failures} runs failed, and will be tried again on the next run.")


def _parse_options(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--jobs", type=int, default=1, help="processes, each with one thread")
    add("--runs", type=int, help="at most this many runs a setting; 0 only rewrites the tables")
    add("--only", nargs="+", default=[], metavar="WORD", help="study names, or key=value filters")
    add("--fresh", action="store_true", help="forget the cached runs of the chosen settings")
    add("--cache", type=Path, default=Path(__file__).parent / ".cache", metavar="DIRECTORY")
    add("--tables", type=Path, default=ROOT / "docs" / "tables", metavar="DIRECTORY")
    return parser.parse_args()


def _matches(words, study, setting):
    """Words about the same key are alternatives, and every key named must match."""
    wanted = {}
    for word in words:
        key, _, value = word.rpartition("=")
        wanted.setdefault(key, []).append(value)
    facts = {"": study.name, **setting}
    return all(key in facts and str(facts[key]) in values for key, values in wanted.items())


def _fingerprint():
    sources = sorted((ROOT / "samem").rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def _attempt(replicate, setting, seed):
    record = {"setting": setting, "seed": seed}
    started = time.perf_counter()
    with threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            figures = replicate(seed, **setting)
            record["rows"] = figures if isinstance(figures, list) else [figures]
        except Exception:
            record["error"] = traceback.format_exc()
    record["warnings"] = sorted({warning.category.__name__ for warning in caught})
    record["elapsed"] = round(time.perf_counter() - started, 3)
    return record


class _Cache:
    """A line of JSON a run. A later line replaces an earlier one of the same setting and seed."""

    def __init__(self, path):
        self.path, self.records = path, {}
        path.parent.mkdir(parents=True, exist_ok=True)
        for line in path.read_text().splitlines() if path.exists() else []:
            try:
                self._hold(json.loads(line))
            except json.JSONDecodeError:
                continue  # A line cut short by a kill is simply run again.

    def _hold(self, record):
        self.runs(record["setting"])[record["seed"]] = record

    def runs(self, setting):
        return self.records.setdefault(json.dumps(setting, sort_keys=True), {})

    def has(self, setting, seed):
        return "rows" in self.runs(setting).get(seed, {})

    def add(self, record):
        line = json.dumps(record, default=lambda value: value.tolist())
        self._hold(json.loads(line))
        with self.path.open("a") as file:
            file.write(f"\n{line}")

    def forget(self, setting):
        if self.runs(setting):
            self.runs(setting).clear()
            kept = (record for runs in self.records.values() for record in runs.values())
            self.path.write_text("\n".join(map(json.dumps, kept)))


def _report(study, cache, code, directory):
    """Write the study's tables from every cached run, and return how many runs failed."""
    records = [record for setting in study.settings for record in cache.runs(setting).values()]
    failed = [record for record in records if "error" in record]
    rows = [
        {**record["setting"], "seed": record["seed"], **row}
        for record in records
        for row in record.get("rows", [])
    ]
    tables = study.summarise(pd.DataFrame(rows)) if rows else {}
    directory.mkdir(parents=True, exist_ok=True)
    for name, table in (tables if isinstance(tables, dict) else {study.name: tables}).items():
        if failed:
            # A table must not pass off the runs that worked as all of them.
            table = table.assign(**{"failed runs in the study": len(failed)})
        table.to_csv(directory / f"{name}.csv", index=False)
        print(f"\n{name}\n{table.to_string(index=False)}")

    warned = pd.Series([name for record in records for name in record["warnings"]], dtype=object)
    for name, count in warned.value_counts().items():
        print(f"{name} in {count} of {len(records)} runs.")
    if stale := sum(record["code"] != code for record in records):
        print(f"{stale} of {len(records)} runs are of other samem code; --fresh reruns them.")
    if failed:
        print(f"{study.name}, {failed[0]['setting']}, seed {failed[0]['seed']}:")
        print(failed[0]["error"])
    return len(failed)
