"""A checkpoint that is older than a setting, or than a field of the state."""

import json

import numpy as np
import pytest

import hedepso_jax as hp
from tests.counting import assert_same_bits


def solve(path, **settings):
    # At this budget, LBFGS takes the place of BFGS.
    algorithm = hp.algorithm("de", **{"population_size": 5, "polish": hp.BFGS()} | settings)
    problem = hp.suites.classic("sphere", 2)
    return hp.minimize(problem, algorithm=algorithm, max_evals=50, checkpoint=path)


def rewrite(path, change, **fields):
    with np.load(path) as saved:
        entries = dict(saved)
    header = json.loads(str(entries["header"]))
    change(header["request"], entries)
    np.savez(path, **entries | {"header": json.dumps(header | fields)})


@pytest.mark.parametrize(
    ("name", "other", "message"),
    [
        ("scale_factor", {"scale_factor": 0.7}, r"scale_factor \(0.5 there, 0.7 here\)"),
        ("polish.memory_size", {"polish": hp.LBFGS(memory_size=3)}, r"\(10 there, 3 here\)"),
    ],
)
def test_a_setting_that_the_file_lacks_had_its_default(tmp_path, name, other, message):
    path = tmp_path / "run.npz"
    result = solve(path)
    rewrite(path, lambda request, _: request.pop(f"algorithm.{name}"))
    with pytest.raises(ValueError, match=message):
        solve(path, **other)
    assert_same_bits(solve(path), result)


def test_a_setting_that_only_the_file_has_is_refused(tmp_path):
    path = tmp_path / "run.npz"
    solve(path)
    rewrite(path, lambda request, _: request.update({"algorithm.cooling": "0.9"}))
    with pytest.raises(ValueError, match=r"algorithm.cooling \(0.9 there, \(not set\) here\)"):
        solve(path)


def test_an_equality_of_format_2_goes_on_without_its_band_and_under_its_own_rule(tmp_path):
    def call(tolerance, **settings):
        line = hp.Constraints(equalities=lambda x: x[0] + x[1] - 1, tolerance=tolerance)
        algorithm = hp.algorithm("de", population_size=20, **settings)
        options = {"constraints": line, "algorithm": algorithm, "max_evals": 3000}
        return hp.minimize(
            lambda x: x @ x, [(-2, 2)] * 2, checkpoint=path, callback=lambda _: True, **options
        )

    def epsilon():
        with np.load(path) as saved:
            return saved["state.initial_epsilon"].item()

    path = tmp_path / "run.npz"
    first, began_with = call(1e-4, relax_constraints=True), epsilon()
    today = {"relax_constraints": False, "polish": hp.LBFGS(max_share=0.02)}
    with pytest.raises(ValueError, match="another call"):
        call(0, **today)
    rewrite(path, lambda *_: None, version=2)
    assert call(0, **today).nfev > first.nfev and epsilon() == began_with > 0


def test_a_file_that_lacks_an_entry_is_refused(tmp_path):
    path = tmp_path / "run.npz"
    solve(path)
    rewrite(path, lambda _, entries: entries.pop("state.ledger.njev"))
    with pytest.raises(ValueError, match=r"does not hold the state\.ledger\.njev"):
        solve(path)
