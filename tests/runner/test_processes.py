"""`minimize` in two real processes on the loopback address, against the same calls in this one."""

import contextlib
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import hedepso_jax as hp
from tests.counting import assert_same_bits
from tests.runner import process_worker
from tests.runner.process_worker import HOST, LONG, simulate, solve


def launch(life, folder, device_counts):
    """Run both processes to their end, and return their exit codes."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    with contextlib.ExitStack() as stack:
        processes = []
        for index, count in enumerate(device_counts):
            log = stack.enter_context((folder / f"{life}.{index}.log").open("w"))
            command = [sys.executable, process_worker.__file__, life, str(index), str(port)]
            environment = os.environ | settings | {"JAX_NUM_CPU_DEVICES": str(count)}
            process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        return [process.wait(timeout=300) for process in processes]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """What two processes left, with two devices and with one, until the second was killed."""
    folder = tmp_path_factory.mktemp("processes")
    survivor, killed = launch("first", folder, (2, 1))
    assert killed == -signal.SIGKILL and survivor != 0, (folder / "first.1.log").read_text()
    return folder


def notes(folder, name):
    return [pickle.loads((folder / f"{name}.{index}").read_bytes()) for index in range(2)]


@pytest.mark.parametrize(("name", "runs"), [("many", 200), ("few", 2), ("one", None)])
@pytest.mark.thorough("many-200")
def test_every_process_gets_the_result_of_a_single_one(folder, name, runs):
    for result in notes(folder, name):
        assert_same_bits(result, solve(runs=runs))


def test_the_script_of_the_manual_does_so_too(folder, fused_loop):
    def alone(devices):
        problem = hp.suites.classic("rastrigin", 4)
        return hp.minimize(problem, runs=100, max_evals=1000, devices=devices)

    # Every third run is on a process with one device, whose program may round differently.
    expected = hp.where(np.arange(100) % 3 == 2, alone(jax.devices()[0]), alone(jax.devices()))
    assert np.all(expected.njev > 0)
    for result in notes(folder, "manual"):
        assert_same_bits(result, expected)


def test_only_the_first_process_shows_the_bar(folder):
    logs = [(folder / f"first.{index}.log").read_text() for index in range(2)]
    assert [" evals/s" in log for log in logs] == [True, False]


@pytest.mark.parametrize("name", ["local", "jit"])
def test_a_process_can_work_alone(folder, name):
    result = pickle.loads((folder / f"{name}.1").read_bytes())
    np.testing.assert_allclose(result.x, solve().x, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("callback", hp.Status.STOPPED_BY_CALLBACK),
        ("ctrl-c", hp.Status.INTERRUPTED),
        ("clock", hp.Status.TIME_LIMIT),
    ],
)
def test_one_process_stops_both(folder, name, status):
    first, second = notes(folder, name)
    assert_same_bits(first, second)
    assert np.all(first.status == status) and np.all(first.success)


@pytest.mark.parametrize(
    ("name", "kind", "message"),
    [
        ("other seed", ValueError, "differ in seed: 0 in process 0, 1 in process 1"),
        ("other data", ValueError, "differ in args"),
        ("lone callback", ValueError, "differ in having a callback"),
        ("bad budget", ValueError, "max_evals must be at least 1"),
        ("failing callback", ZeroDivisionError, "division by zero"),
        ("failing host", OSError, "licence server"),
        ("foreign checkpoint", ValueError, "belongs to another call"),
        ("population", ValueError, "works within one process"),
        ("all devices in jit", ValueError, "must belong to this process"),
        ("split args", ValueError, "split between processes"),
    ],
)
def test_an_error_reaches_both(folder, name, kind, message):
    for error in notes(folder, name):
        assert type(error) is kind and message in str(error)


def test_a_host_function_is_shared_and_resumes_after_its_exception(folder):
    simulate.calls = 0
    expected = solve(**HOST)
    for result in notes(folder, "host"):
        assert_same_bits(result, expected)
    # Process 0 has two runs and process 1 has one. Only one point was paid for twice.
    assert simulate.calls == 900 and notes(folder, "host calls") == [601, 300]


@pytest.mark.thorough
def test_the_work_of_a_killed_process_is_carried_on(folder):
    assert "Contact with another process is lost" in (folder / "first.0.log").read_text()
    assert not (folder / "killed-1.npz").exists()
    copy = shutil.copy(folder / "killed-0.npz", folder / "copy.npz")
    with np.load(copy) as saved:
        assert np.all(saved["state.ledger.nfev"] == 2010)  # generations are of 30

    assert launch("second", folder, (1, 1)) == [0, 0], (folder / "second.0.log").read_text()
    unbroken, seen = solve(**LONG), []
    alone = solve(checkpoint=copy, callback=seen.append, **LONG)
    for result in [*notes(folder, "resumed"), alone]:
        assert_same_bits(result, unbroken)
    for nfev in [*notes(folder, "first seen"), seen[0].nfev]:
        assert np.all(nfev == 2220)  # from the start it would be 210
