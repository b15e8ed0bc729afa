"""The runs that are installed with the package."""

import json
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.cli.main import main
from hedepso_jax.studies import kept
from hedepso_jax.studies.reports import notes, scoring

ROOT = Path(__file__).parents[2]


def test_every_listed_set_is_whole_and_has_its_budget(capsys):
    assert main(["list", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["results"]
    assert {"kept:cec2017-10d", "kept:cec2017-30d"} <= set(listed)
    for name, line in listed.items():
        results, (suite, dim) = hp.studies.load(name), name[5:-1].split("-")
        problems = [each for each in hp.suites.names() if each.startswith(suite)]
        sizes = results.runs.groupby(["problem", "algorithm"]).size().unstack()
        assert sorted(sizes.index) == sorted(problems) and (sizes == 30).all(axis=None)
        (budget,) = set(results.runs["max_evals"])
        assert budget == (200_000 if suite == "cec2022" else 10_000 * int(dim))
        assert line.startswith(f"{sizes.shape[1]} algorithms, 30 runs of {budget:,.0f} ")
        assert results.runs["error"].min() > -1e-8 and set(results.runs["dim"]) == {int(dim)}


def test_they_are_packaged_and_small():
    setup = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    patterns = setup["package-data"]["hedepso_jax"]
    packaged = {path for pattern in patterns for path in (ROOT / "hedepso_jax").glob(pattern)}
    files = {path for path in kept.FOLDER.glob("*.*") if path.suffix != ".py"}
    assert files <= packaged and sum(path.stat().st_size for path in files) < 2e6


def test_a_report_says_who_had_gradients_and_who_is_a_reconstruction():
    results = hp.studies.load("KEPT:cec2017-10d").select(["HeDE-PSO", "HeDE-PSO Plus", "DTT-PSO"])
    scored = scoring.score(results)
    assert "autodiff: no for HeDE-PSO, DTT-PSO; yes for HeDE-PSO Plus" in notes.introduction(scored)
    assert "DTT-PSO is a reconstruction." in scored.caveats
    with pytest.raises(ValueError, match="Did you mean 'kept:cec2017-30d'"):
        hp.studies.load("kept:cec2017-30")


@pytest.mark.thorough
def test_todays_code_gives_errors_like_the_kept_ones():
    study = hp.studies.Study("cec2017/f5", {"PSO": "pso"}, tolerance=1e-8)
    ours = hp.studies.run(study, progress=False, devices=jax.devices()[:1]).runs["error"]
    stored = hp.studies.load("kept:cec2017-10d").select("PSO", "cec2017/f5").runs["error"]
    assert np.median(ours) == pytest.approx(np.median(stored), rel=0.25)
