"""Programs written against a release keep working. Each JSON file here records one release."""

import copy
import json
from pathlib import Path

import pytest

from sklearn_shrinkpolicy.exceptions import NewRowsWarning
from tests.helpers import ignoring

from . import interface, program, saved

RECORDS = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")}
FIRST = RECORDS["b510546"]
SAVED = {
    listing.with_name(name): decided
    for listing in Path(__file__).parent.glob(f"*/{saved.DECIDED}")
    for name, decided in json.loads(listing.read_text()).items()
}
each_release = pytest.mark.parametrize("record", RECORDS.values(), ids=RECORDS)


@each_release
def test_names_signatures_and_defaults_stay(record):
    assert not list(interface.signature_breaks(record["signatures"], interface.signatures()))


@each_release
def test_flags_stay(record):
    assert not list(interface.flag_breaks(record["flags"], interface.flags()))


@ignoring(NewRowsWarning)
def test_a_users_program_gets_the_same_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = program.run()
    for release, record in RECORDS.items():
        assert not list(program.output_breaks(record["output"], output, release))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_policy_decides_as_it_did(path):
    assert not list(program.output_breaks(SAVED[path], saved.decided(path)))


@pytest.mark.parametrize(
    ("change", "breaks"),
    [
        (lambda parameters: parameters[0].__setitem__(0, "limit"), True),
        (lambda parameters: parameters[1].__setitem__(2, "'share_mean'"), True),
        (lambda parameters: parameters.insert(0, ["new", "POSITIONAL_OR_KEYWORD", "0"]), True),
        (lambda parameters: parameters.append(["new", "KEYWORD_ONLY", interface.REQUIRED]), True),
        (lambda parameters: parameters.insert(1, ["new", "KEYWORD_ONLY", "0"]), False),
    ],
    ids=["renamed", "default", "shifted", "required", "added"],
)
def test_the_guard_tells_a_broken_signature_from_an_addition(change, breaks):
    present = copy.deepcopy(FIRST["signatures"])
    change(present["sklearn_shrinkpolicy.ShrinkagePolicy"])
    assert bool(list(interface.signature_breaks(FIRST["signatures"], present))) == breaks


def test_the_guard_notices_lost_flags_choices_and_results():
    present = copy.deepcopy(FIRST["flags"])
    present["fit --new"] = present.pop("fit --cluster")
    present["fit --rule"]["choices"].pop()
    found = list(interface.flag_breaks(FIRST["flags"], present))
    assert found == ["fit --cluster is gone", "fit --rule lost a choice"]
    assert len(list(program.output_breaks({"a": [1.0], "b": 2}, {"a": [1.001], "c": 2}))) == 2
