"""Whatever ends a run with a checkpoint, a host function is paid twice for one point at most."""

import collections
import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.core import files
from hedepso_jax.runner.checkpoint import file as checkpoint
from tests.counting import assert_same_bits

DATA = Path(__file__).parents[1] / "data"
BOUNDS = [(-5, 5)] * 3


class Simulator:
    """Keeps the points that it answered. `fails` gets their number, and may raise."""

    def __init__(self, fails=lambda _: False, offset=0.0):
        self.paid, self.fails, self.offset = [], fails, offset

    def __call__(self, x):
        if self.fails(len(self.paid)):
            raise OSError("the licence server is down")
        self.paid += np.atleast_2d(x).tolist()
        values = np.sum(np.abs(x - 0.3) ** 1.5, axis=-1) + self.offset
        return np.where(x[..., 0] > 4, np.nan, values)


def paid_again(paid, unbroken):
    """The number of calls beyond those of an unbroken search, all at points of that search."""
    paid, unbroken = (collections.Counter(map(tuple, points)) for points in (paid, unbroken))
    assert paid >= unbroken and paid.keys() == unbroken.keys()
    return (paid - unbroken).total()


def solve(simulator, vectorized=False, **options):
    return hp.minimize(hp.host(simulator, vectorized), BOUNDS, **{"max_evals": 400} | options)


@pytest.mark.parametrize("interval", [0, 1000], ids=["saving often", "saving seldom"])
@pytest.mark.parametrize(
    "options",
    [{}, {"runs": 2, "history": 4, "integrality": [1, 1, 0]}, {"vectorized": True}],
    ids=["plain", "runs", "vectorised"],
)
@pytest.mark.thorough("plain-saving often", "vectorised-saving seldom")
@pytest.mark.usefixtures("hedepso")
def test_a_simulator_that_often_raises_is_paid_once(options, interval, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_LEAST_INTERVAL", interval)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    random, reliable = np.random.default_rng(0), Simulator()
    unbroken = solve(reliable, **options)
    flaky = Simulator(lambda _: random.random() < (0.3 if "vectorized" in options else 0.05))
    for restarts in range(100):  # noqa: B007
        try:
            result = solve(flaky, checkpoint=tmp_path / "run", **options)
            break
        except OSError:
            continue
    assert_same_bits(result, unbroken)
    assert restarts > 3 and paid_again(flaky.paid, reliable.paid) <= restarts
    assert os.listdir(tmp_path) == ["run"]


def test_a_host_constraint_is_paid_once_too(tmp_path):
    def call(objective, limit, **options):
        constraints = hp.Constraints(hp.host(limit))
        return solve(objective, constraints=constraints, **options)

    reliable = Simulator(), Simulator(offset=-3)
    unbroken, flaky = call(*reliable), (Simulator(lambda n: n == 70), Simulator(offset=-3))
    with pytest.raises(OSError, match="licence"):
        call(*flaky, checkpoint=tmp_path / "run")
    flaky[0].fails = lambda _: False
    assert_same_bits(call(*flaky, checkpoint=tmp_path / "run"), unbroken)
    assert paid_again(flaky[0].paid, reliable[0].paid) == 1
    # Each call learns the constraint's length at the centre of the box.
    assert paid_again([x for x in flaky[1].paid if any(x)], reliable[1].paid[1:]) == 1


def stop_after(count, path):
    with pytest.raises(OSError, match="licence"):
        solve(first := Simulator(lambda paid: paid == count), checkpoint=path)
    return first


def test_deleting_the_checkpoint_starts_again(tmp_path):
    stop_after(30, tmp_path / "run")
    (tmp_path / "run").unlink()
    mended = Simulator(offset=100)
    assert solve(mended, checkpoint=tmp_path / "run").fun >= 100


def test_answers_from_before_the_first_save_belong_to_their_call(tmp_path):
    stop_after(30, tmp_path / "run")
    with pytest.raises(ValueError, match="seed"):
        solve(Simulator(), checkpoint=tmp_path / "run", seed=1)


def test_a_line_that_was_cut_short_loses_only_itself(tmp_path):
    stop_after(30, tmp_path / "run")
    journal = tmp_path / "run.journal"
    journal.write_bytes(journal.read_bytes()[:-5])
    stop_after(10, tmp_path / "run")
    result = solve(last := Simulator(), checkpoint=tmp_path / "run")
    assert len(last.paid) == result.nfev - 29 - 9 + 1  # each resumption repeats one point


def test_stored_files_of_checkpoint_format_2_and_journal_format_1_resume(tmp_path):
    for name in ("checkpoint-v2.npz", "checkpoint-v2.npz.journal"):
        shutil.copy(DATA / name, tmp_path)
    # Its points are all given, so that no later version draws others.
    options = {"algorithm": hp.algorithm("de", population_size=4), "max_evals": 40}
    starts = np.arange(12.0).reshape(4, 3) / 4
    options |= {"x0": starts, "checkpoint": tmp_path / "checkpoint-v2.npz"}
    with pytest.raises(ValueError, match=r"objective gave 0\.2649.* now gives 1\.2649"):
        solve(Simulator(offset=1), **options)
    assert solve(simulator := Simulator(), **options).nfev == 40
    assert len(simulator.paid) == 38 and simulator.paid[:2] == starts[[0, 3]].tolist()


SCRIPT = """
import os, signal, sys, numpy as np, jax.numpy as jnp, hedepso_jax as hp
kind, number, at = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])

def simulate(x):
    with open("paid", "a+") as file:
        file.seek(0)
        if len(file.readlines()) == at:
            os.kill(os.getpid(), number)
        print(x.tobytes().hex(), file=file)
    return np.sum(np.abs(x - 0.3) ** 1.5)

def stop(so_far):
    if so_far.nfev >= at > 0:
        os.kill(os.getpid(), number)

fun, callback = (hp.host(simulate), None) if kind == "host" else (lambda x: jnp.sum(x**2), stop)
options = {"max_evals": 300, "callback": callback, "checkpoint": "run"}
print(hp.minimize(fun, [(-5, 5)] * 3, algorithm="hedepso", **options).nfev)
"""


def run_script(folder, *words):
    command = [sys.executable, "-c", SCRIPT, *map(str, words)]
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True)


def test_a_killed_process_pays_for_one_point_again(tmp_path):
    # In the first population, in a generation and in the polish.
    for number, at in ((signal.SIGKILL, 20), (signal.SIGTERM, 140), (signal.SIGKILL, 230)):
        assert run_script(tmp_path, "host", int(number), at).returncode == -number
    nfev = int(run_script(tmp_path, "host", 0, -1).stdout)
    assert nfev + 3 == len((tmp_path / "paid").read_text().split()) > 230


def test_sigterm_saves_and_then_ends_the_process(tmp_path):
    ended = run_script(tmp_path, "traced", int(signal.SIGTERM), 200)
    assert (ended.returncode, ended.stdout) == (-signal.SIGTERM, "")
    with np.load(tmp_path / "run") as saved:
        assert saved["state.ledger.nfev"] == 200


@pytest.mark.parametrize("exits", [False, True])
@pytest.mark.usefixtures("hedepso")
def test_a_users_own_handler_decides_whether_the_search_ends(exits, tmp_path, no_trial):
    def handler(*_):
        seen.append(1)
        if exits:
            sys.exit(3)

    def send(so_far):
        if so_far.nfev == 200:
            signal.raise_signal(signal.SIGTERM)

    seen, before = [], signal.signal(signal.SIGTERM, handler)
    try:
        with pytest.raises(SystemExit, match="3") if exits else contextlib.nullcontext():
            solve(Simulator(), checkpoint=tmp_path / "run", callback=send)
        assert signal.getsignal(signal.SIGTERM) is handler and seen == [1]
    finally:
        signal.signal(signal.SIGTERM, before)
    with np.load(tmp_path / "run") as saved:
        assert saved["state.ledger.nfev"] == 200 if exits else saved["is_complete"]


def test_a_failure_that_ctrl_c_caused_is_not_kept_as_an_answer(tmp_path):
    def simulate(x):
        if len(simulator.paid) == 60 and not interrupted:
            interrupted.append(signal.raise_signal(signal.SIGINT))
            return np.nan
        return simulator(x)

    simulator, interrupted = Simulator(), []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert solve(simulate, checkpoint=tmp_path / "run").status == hp.Status.INTERRUPTED
    finally:
        signal.signal(signal.SIGINT, before)
    solve(simulate, checkpoint=tmp_path / "run")
    solve(reliable := Simulator())
    assert paid_again(simulator.paid, reliable.paid) == 1


@pytest.mark.usefixtures("hedepso")
def test_a_file_without_work_does_not_block_the_mended_call(tmp_path):
    stop_after(0, tmp_path / "run")
    assert solve(Simulator(), checkpoint=tmp_path / "run", seed=1).success


@pytest.mark.usefixtures("hedepso")
def test_a_full_disk_is_a_warning_and_saving_is_tried_again(tmp_path, monkeypatch):
    def write(*given, **named):
        if 20 < len(simulator.paid) < 250:
            raise OSError("no space left")
        really_write(*given, **named)

    simulator, really_write = Simulator(), files.write_atomically
    monkeypatch.setattr(files, "write_atomically", write)
    with pytest.warns(hp.HeDEPSOWarning, match=r"run.* could not be written.*no space") as caught:
        result = solve(simulator, checkpoint=tmp_path / "run")
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_same_bits(solve(again := Simulator(), checkpoint=tmp_path / "run"), result)
    assert len(again.paid) == 1


def test_a_path_that_cannot_be_written_is_refused_before_any_work(tmp_path, monkeypatch):
    def write(*_):
        raise PermissionError("read-only")

    monkeypatch.setattr(files, "write_atomically", write)
    with pytest.raises(PermissionError, match=r"cannot be written.*another path"):
        solve(simulator := Simulator(), checkpoint=tmp_path / "run")
    assert not simulator.paid
