"""Real processes that share a folder, are killed, or split a study under `jax.distributed`."""

import contextlib
import signal
import socket
import subprocess
import sys

import pytest

from hedepso_jax.studies import Study, load, run
from hedepso_jax.studies.storing import locks
from hedepso_jax.studies.storing.store import Store
from tests.studies.test_sweep import assert_same

KILLED = """
import os, signal
from hedepso_jax.cli.main import main

def replace(partial, path, replace=os.replace):
    if "runs-0000002" in str(path):
        os.kill(os.getpid(), signal.SIGKILL)
    replace(partial, path)

os.replace = replace
main(["study", "study.toml"])
"""
WITHOUT_EXTRA = """
import sys
sys.modules["pandas"] = sys.modules["matplotlib"] = None
from hedepso_jax.cli.main import main

assert main(["study", "study.toml"]) == 0
assert main(["report", "results"]) == 2
"""
DISTRIBUTED = """
import sys, jax, hedepso_jax as hp

address, index = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.distributed.initialize(
    address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address
)
hp.studies.run("study.toml", f"host{index}")
"""


@pytest.fixture
def start(workshop, environment):
    with contextlib.ExitStack() as stack:

        def python(*words):
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            process = subprocess.Popen([sys.executable, "-c", *words], env=environment, **pipes)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield python


def test_a_killed_study_ends_as_an_unbroken_one(start):
    assert start(KILLED).wait(300) == -signal.SIGKILL
    assert load("results").runs["run"].tolist() == [0, 1]
    assert_same(run("study.toml", "results"), run("study.toml"))


def test_a_locked_cell_is_left_to_its_process_and_no_extra_is_needed(start):
    first = Store("results").shelf(*Study.read("study.toml").cells[0].key)
    with locks.acquire(first.path, wait=False):
        process = start(WITHOUT_EXTRA)
        lines = [process.stderr.readline() for _ in range(2)]
        assert "stride=0.3" in lines[0] and "stride=0.5" in lines[1] and not first.chunks()
    output, errors = process.communicate(timeout=300)
    assert "Computed 15 " in output and "`plots` extra" in errors and process.returncode == 0


@pytest.mark.thorough
def test_distributed_processes_split_the_cells(start):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for process in [start(DISTRIBUTED, port, index) for index in "01"]:
        assert process.wait(300) == 0, process.stderr.read()
    assert [len(load(host).runs) for host in ("host0", "host1")] == [10, 5]
    assert_same(load("host0", "host1", study="study.toml"), run("study.toml"))
