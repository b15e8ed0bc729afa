"""A release's checkpoints open whole and go on. Then random numbers and rounding may vary."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import hedepso_jax as hp
from tests.releases import calls
from tests.releases.stored import DATA, every_entry, every_release


@pytest.fixture
def precision(name):
    jax.config.update("jax_enable_x64", calls.CALLS[name].precision == "float64")
    yield calls.CALLS[name].precision
    jax.config.update("jax_enable_x64", True)


@every_entry("checkpoints/stopped.json")
def test_a_checkpoint_opens_whole_and_goes_on(release, name, entry, precision, tmp_path):
    call, stored = calls.CALLS[name], {key: np.array(value) for key, value in entry.items()}
    path = shutil.copy(release / "checkpoints" / f"{name}.npz", tmp_path)
    calls.host_points.clear()

    opened = call.solve(checkpoint=path, max_seconds=0)
    assert opened.fun.dtype == precision
    for key, value in calls.figures(opened).items():
        # The diversity of the present population is computed anew, from its stored points.
        rounding = 1e-5 if key == "history.diversity" else 0
        np.testing.assert_allclose(value, stored[key], rtol=rounding, err_msg=key)
    assert np.abs(stored["x"] - call.answer).max() > call.tolerance, "no work was left"

    seen = []
    result = call.solve(checkpoint=path, callback=seen.append)
    final = {key: np.array(value) for key, value in calls.figures(result).items()}
    assert np.all(result.status == hp.Status.FINISHED) and np.all(result.violation == 0)
    assert np.abs(final["x"] - call.answer).max() < call.tolerance

    # A search that began again would be seen at a lower count, and would write other records.
    assert np.all(seen[0].nfev >= stored["nfev"]) and np.all(final["nfev"] > stored["nfev"])
    is_past = stored["history.nfev"] < stored["nfev"][:, None]
    for key in ("history.nfev", "history.fun", "history.diversity"):
        np.testing.assert_array_equal(final[key][is_past], stored[key][is_past], err_msg=key)
    if name == "host":
        # Each of the two resumptions has evaluated the best point again.
        np.testing.assert_array_equal(calls.host_points[:2], [stored["x"][0]] * 2)
        assert len(calls.host_points) == result.nfev - stored["nfev"].item() + 2


@every_entry("checkpoints/auto.json")
def test_a_checkpoint_of_the_default_opens_and_goes_on(release, name, entry, tmp_path):
    call, path = calls.CALLS["default"], shutil.copy(release / "checkpoints" / "auto.npz", tmp_path)
    opened = call.solve(checkpoint=path, max_seconds=0)
    assert opened.algorithm == name and opened.fun > 2.01
    for key in ("x", "nfev"):
        np.testing.assert_array_equal(calls.figures(opened)[key], entry[key])
    result = call.solve(checkpoint=path)
    assert result.success and np.abs(result.x - call.answer).max() < call.tolerance


@pytest.mark.parametrize("function", ["valley", "distance", "shortfall"])
@every_release
def test_a_checkpoint_of_an_edited_function_is_refused(release, function, tmp_path, monkeypatch):
    name = "host" if function == "valley" else "constrained-integers"
    path = Path(shutil.copy(release / "checkpoints" / f"{name}.npz", tmp_path))
    before, original = path.read_bytes(), getattr(calls, function)
    monkeypatch.setattr(calls, function, lambda *given: original(*given) + 3)
    with pytest.raises(
        ValueError, match=r"another call: its (objective|violation|constraint 1) gave"
    ):
        calls.CALLS[name].solve(checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("algorithm", ["hedepso", "auto", "de"])
def test_one_that_gave_its_equality_a_band_goes_on_to_meet_it(algorithm, new_user, tmp_path):
    path = shutil.copy(DATA / "release-0.2.0" / "equalities" / f"{algorithm}.npz", tmp_path)
    with np.load(path) as stored:
        spent = stored["state.ledger.nfev"].item()
    seen = []
    result = calls.on_a_line(algorithm, checkpoint=path, callback=seen.append)
    assert result.success and seen[0].nfev >= spent > 0
    assert abs(result.x.sum() - 3) < 1e-12 and result.x == pytest.approx(1.5, abs=1e-6)
