"""Callbacks, time limits, Ctrl-C and checkpoints."""

import functools
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.runner import runner
from hedepso_jax.runner.checkpoint.spares import Spares
from tests.counting import HostSpy, assert_same_bits

BOUNDS = [(-5, 5)] * 4


def rastrigin(x, centre):
    return jnp.sum((x - centre) ** 2 + 10 * jnp.sin(jnp.pi * (x - centre)) ** 2)


def solve(fun=rastrigin, bounds=BOUNDS, **options):
    defaults = {"args": (0.5,), "runs": 3, "max_evals": 10_000, "history": 5}
    return hp.minimize(fun, bounds, **defaults | options)


@pytest.fixture(autouse=True)
def listening_for_ctrl_c():
    """A test run in the background inherits a shell's order to ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def halfway(result):
    return result.nfev.min() >= 5000


@pytest.mark.usefixtures("hedepso")
def test_a_callback_sees_the_search_and_changes_nothing():
    seen = []
    assert_same_bits(solve(callback=seen.append, runs=70), solve(runs=70))
    assert len(seen) in range(90, 101) and seen[0].x.shape == (70, 4)
    assert np.all(np.diff([result.fun for result in seen], axis=0) <= 0)
    assert np.all(seen[0].status == hp.Status.RUNNING)


def stop_iteration(result):
    raise StopIteration


def ctrl_c(result):
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"callback": halfway}, hp.Status.STOPPED_BY_CALLBACK),
        ({"callback": stop_iteration}, hp.Status.STOPPED_BY_CALLBACK),
        ({"callback": ctrl_c, "max_evals": 10**5}, hp.Status.INTERRUPTED),
        ({"max_seconds": 0.2, "max_evals": 2e9}, hp.Status.TIME_LIMIT),
    ],
)
@pytest.mark.usefixtures("hedepso")
def test_a_stopped_search_keeps_the_best_and_says_why(loop, options, status):
    result = solve(**options)
    assert np.all(result.status == status) and np.all(result.success) and np.all(result.njev == 0)
    np.testing.assert_allclose(result.fun, [rastrigin(x, 0.5) for x in result.x], atol=1e-12)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.usefixtures("hedepso")
def test_ctrl_c_marks_the_runs_that_never_began(monkeypatch, fused_loop):
    original = runner.Runner._polish
    monkeypatch.setattr(runner.Runner, "_polish", lambda *given: (original(*given), ctrl_c(None)))
    result = solve(runs=70, max_evals=500)
    assert np.all(result.status[:64] == hp.Status.FINISHED) and np.all(result.success[:64])
    assert np.all(result.status[64:] == hp.Status.INTERRUPTED) and not np.any(result.nfev[64:])
    assert not np.any(result.success[64:])


@pytest.mark.thorough("stepped-float64", "fused-float32")
@pytest.mark.usefixtures("hedepso")
def test_resuming_gives_the_bits_of_an_unbroken_run(loop, precision, tmp_path):
    path, unbroken, seen = tmp_path / "new folder" / "run", solve(), []
    solve(checkpoint=path, callback=halfway)
    assert_same_bits(solve(checkpoint=path, callback=seen.append), unbroken)
    assert seen[0].nfev.min() > 5000
    assert_same_bits(solve(checkpoint=path), unbroken)  # a finished file is not polished again
    assert os.listdir(path.parent) == ["run"]


def test_a_host_function_resumes_after_its_exception(tmp_path):
    def simulate(x):
        if len(spy._points) == failing_call[0]:
            raise OSError("the licence server is down")
        return np.sum(np.abs(x))

    spy, failing_call = HostSpy(simulate), [0]
    options = {"args": (), "runs": None, "max_evals": 1000}
    unbroken = solve(hp.host(spy), **options)
    spy.take()
    failing_call[0] = 700
    with pytest.raises(OSError, match="licence"):
        solve(hp.host(spy), **options, checkpoint=tmp_path / "run")
    spy.take()
    failing_call[0] = 0
    assert_same_bits(solve(hp.host(spy), **options, checkpoint=tmp_path / "run"), unbroken)
    assert len(spy.take()) == unbroken.nfev - 699 + 1


def test_a_killed_process_resumes(tmp_path):
    path = tmp_path / "run.npz"
    command = [sys.executable, "-m", "hedepso_jax", "run", "cec2017/f5", "--runs", "4", "--json"]
    command += ["--max-evals", "6e5", "--algorithm", "hedepso-nols"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}

    def run(*more):
        return json.loads(subprocess.check_output([*command, *more], env=environment))

    def saved_evaluations():
        with np.load(path) as saved:
            return saved["state.ledger.nfev"].max()

    unbroken = run()
    with subprocess.Popen([*command, "--checkpoint", path], env=environment) as process:
        while process.poll() is None and not (path.exists() and saved_evaluations() > 50):
            time.sleep(0.1)
        process.kill()
    assert saved_evaluations() > 50
    resumed = run("--checkpoint", path)
    assert all(resumed[name] == unbroken[name] for name in ("fun", "x", "nfev"))


def test_a_failed_save_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    path = tmp_path / "run"
    solve(checkpoint=path, callback=halfway)
    before = path.read_bytes()

    def fill_the_disk(file, **_):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.warns(hp.HeDEPSOWarning, match="no space"):
        assert_same_bits(solve(checkpoint=path), solve())
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["run"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, r"seed \(0 there, 1 here\)"),
        ({"max_evals": 20_000}, "max_evals"),
        ({"runs": 2}, "runs"),
        ({"args": (0.6,)}, "args"),
        ({"bounds": [(-5, 6)] * 4}, "bounds"),
        ({"algorithm": hp.HeDEPSO(scale_factor=0.6)}, r"scale_factor \(0.5 there, 0.6 here\)"),
        ({"algorithm": "hedepso-nols"}, "polish"),
        ({"fun": lambda x, centre: 2 * rastrigin(x, centre)}, "objective"),
    ],
)
@pytest.mark.usefixtures("hedepso")
def test_the_checkpoint_of_another_call_is_refused_and_kept(tmp_path, change, message):
    path = tmp_path / "run"
    solve(checkpoint=path, callback=stop_iteration)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(checkpoint=path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"notes on something else",
        lambda data: data[: len(data) // 2],
        lambda data: data[: len(data) // 2] + bytes(64) + data[len(data) // 2 + 64 :],
    ],
    ids=["empty", "text", "cut short", "zeroed"],
)
@pytest.mark.usefixtures("hedepso")
def test_a_damaged_checkpoint_is_refused_and_kept(tmp_path, damage):
    path = tmp_path / "run"
    solve(checkpoint=path, callback=stop_iteration)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        solve(checkpoint=path)
    assert path.read_bytes() == damaged


@pytest.fixture
def on_drive(tmp_path):
    return tmp_path / "drive" / "MyDrive" / "run"


@pytest.mark.parametrize("kept", [None, 0, 0.5], ids=["missing", "empty", "cut short"])
def test_a_checkpoint_on_drive_survives_the_loss_of_its_latest_write(on_drive, kept):
    solve(checkpoint=on_drive, callback=lambda so_far: so_far.nfev.min() > 2000)
    solve(checkpoint=on_drive, callback=lambda so_far: so_far.nfev.min() > 5000)
    for path in (on_drive, on_drive.with_name("run.copy2")):  # both were written lately
        data = path.read_bytes()
        path.unlink() if kept is None else path.write_bytes(data[: int(kept * len(data))])
    with pytest.warns(hp.HeDEPSOWarning, match=r"goes on from its earlier copy, run\.copy1"):
        assert_same_bits(solve(checkpoint=on_drive), solve())
    assert_same_bits(solve(checkpoint=on_drive), solve())


def test_one_copy_on_drive_is_always_left_to_arrive(on_drive):
    on_drive.parent.mkdir(parents=True)

    def save(text, seconds_later):
        for path in on_drive.parent.iterdir():
            os.utime(path, (0, path.stat().st_mtime - seconds_later))
        on_drive.write_text(text)
        Spares(on_drive).refresh(complain=pytest.fail)
        return [path.read_text() for path in Spares(on_drive).latest_first()]

    steps = [save(text, seconds) for text, seconds in zip("abcde", (0, 5, 60, 70, 5), strict=True)]
    assert steps == [["a"], ["b", "a"], ["b", "a"], ["d", "b"], ["d", "b"]]


def test_deleting_a_checkpoint_on_drive_makes_way_for_another_call(on_drive, tmp_path):
    solve(checkpoint=on_drive)
    with pytest.raises(ValueError, match="another call"):
        solve(checkpoint=on_drive, seed=1)
    on_drive.unlink()
    with pytest.warns(hp.HeDEPSOWarning, match=r"starts anew.*rename run\.old1 to run\."):
        assert_same_bits(solve(checkpoint=on_drive, seed=1), solve(seed=1))
    on_drive.with_name("run.old1").replace(on_drive)
    assert_same_bits(solve(checkpoint=on_drive), solve())
    solve(checkpoint=tmp_path / "local")
    assert [path.name for path in tmp_path.glob("local*")] == ["local"]


def rewrite_header(path, **changes):
    with np.load(path) as saved:
        arrays = dict(saved)
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | changes)
    np.savez(path, **arrays)


def test_another_release_reads_what_it_can_and_refuses_the_rest(tmp_path):
    path = tmp_path / "run.npz"
    solve(checkpoint=path, callback=stop_iteration)
    rewrite_header(path, written_by="another release")
    with pytest.raises(ValueError, match="its objective gave"):
        solve(lambda x, centre: 2 * rastrigin(x, centre), checkpoint=path)
    assert_same_bits(solve(checkpoint=path), solve())
    rewrite_header(path, version=99)
    with pytest.raises(ValueError, match="version 99"):
        solve(checkpoint=path)


def test_a_stored_file_of_format_1_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data" / "checkpoint-v1.npz", tmp_path)
    with np.load(path) as saved:
        spent, best = saved["state.ledger.nfev"], saved["state.ledger.best"]
    stopped = solve(checkpoint=path, max_seconds=0)
    assert_same_bits(jax.device_get((stopped.nfev, stopped.x)), (spent, best))
    assert spent.min() >= 5000
    np.testing.assert_allclose(solve(checkpoint=path).x, 0.5, atol=1e-7)


def test_data_inside_a_jitted_objective_is_part_of_its_identity(tmp_path):
    def objective(centres):
        return jax.jit(lambda x, _: rastrigin(x, centres))

    options = {"checkpoint": tmp_path / "run", "callback": stop_iteration, "algorithm": "de"}
    solve(objective(np.ones(4)), **options)
    with pytest.raises(ValueError, match="objective"):
        solve(objective(np.full(4, 3.0)), **options)


def slow_distance(x, pause=0.0, failure=None):
    time.sleep(pause)
    if failure and x[0] > 4:
        ctrl_c(None)
        time.sleep(0.5)  # the main thread takes the signal meanwhile
        raise failure
    return np.sum(x**2)


HOST = {"args": (), "runs": None, "algorithm": hp.algorithm("de", population_size=20)}


def test_a_time_limit_shorter_than_a_generation_still_makes_progress(tmp_path):
    objective = hp.host(functools.partial(slow_distance, pause=0.03))
    options = {"checkpoint": tmp_path / "run", "max_seconds": 0.5, **HOST}
    spent = [solve(objective, **options).nfev for _ in range(3)]
    assert 0 < spent[0] < spent[1] < spent[2] <= 3 * 17  # 17 calls take half a second


def test_a_simulator_that_dies_of_ctrl_c_does_not_lose_the_result():
    objective = hp.host(functools.partial(slow_distance, failure=ChildProcessError()))
    result = solve(objective, x0=[[1, 0, 0, 0], [5, 0, 0, 0]], **HOST)
    assert (result.status, result.fun, result.nfev) == (hp.Status.INTERRUPTED, 1, 1)
