"""Stored runs that are older than a setting, or that have one which no longer exists."""

import json

import pytest

import hedepso_jax as hp
from hedepso_jax.studies import Study
from hedepso_jax.studies.storing import agreement


def cell(**settings):
    entry = {"name": "hedepso", "label": "ours", "settings": settings}
    return Study("classic/sphere", [entry], dims=2).cells[0]


def select(stored, wanted):
    agreement.check_selection(stored, wanted, "folder")


def merge(stored, wanted):
    agreement.check_merge([wanted.record()], [stored], "folder")


def merge_in_reverse(stored, wanted):
    agreement.check_merge([stored], [wanted.record()], "folder")


every_check = pytest.mark.parametrize("check", [select, merge, merge_in_reverse])


@every_check
@pytest.mark.parametrize("name", ["scale_factor", "polish.max_share"])
def test_a_setting_that_a_record_lacks_had_its_default(check, name):
    stored = cell().record()
    del stored["settings"][name]
    check(stored, cell())
    with pytest.raises(ValueError, match=f"made with {name} = "):
        check(stored, cell(**{name: 0.75}))


@every_check
def test_a_setting_that_only_a_record_has_is_refused(check):
    stored = cell().record()
    stored["settings"]["cooling"] = 0.9
    with pytest.raises(ValueError, match="made with cooling = "):
        check(stored, cell())


def test_a_finished_study_of_an_earlier_auto_repeats_but_takes_no_new_runs(tmp_path):
    def run(runs):
        study = Study("classic/sphere", "auto", dims=2, runs=runs, max_evals=200)
        return hp.studies.run(study, tmp_path, progress=False).runs

    first = run(2)
    (path,) = (tmp_path / "cells").rglob("*.json")
    record = json.loads(path.read_text())
    record["settings"]["revision"] = 1
    path.write_text(json.dumps(record))
    assert run(2).equals(first)
    with pytest.raises(ValueError, match=r"revision = 1, not 2\. To add runs of today's method"):
        run(3)
