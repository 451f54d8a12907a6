"""The catalogue leaves out no option, and its stored numbers show a change."""

import json
from inspect import signature

import samem
from tests.catalogue import ENTRIES, main


def test_every_option_is_in_some_entry():
    options = {*signature(samem.from_formula).parameters, *signature(samem.SAMEM.fit).parameters}
    used = {name for entry in ENTRIES.values() for name in entry.options | entry.fitting}
    no_part_in_the_numbers = {"missing", "eval_env", "n_jobs", "progress", "unknown"}
    assert options - used - no_part_in_the_numbers == {"self", "formula", "data"}


def test_compare_names_the_number_that_moved(tmp_path, capsys):
    path = tmp_path / "numbers.json"
    assert main(["write", str(path), "everyday"]) == 0
    assert main(["compare", str(path), "everyday"]) == 0
    stored = json.loads(path.read_text())
    stored["everyday"]["errors"][1] += 3e-6
    path.write_text(json.dumps(stored))
    capsys.readouterr()
    assert main(["compare", str(path), "everyday"]) == 1
    assert capsys.readouterr().out.startswith("everyday, errors: 1 of 15 differ")
