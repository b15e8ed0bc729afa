"""Equal bits under XLA's ordinary settings, whose optimiser conftest.py turns off."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import hedepso_jax as hp
from tests.counting import assert_same_bits

CASES = {"hedepso": {}, "auto": {"tol": 0}, "hedepso-plus": {"runs": 3}}


def compare(algorithm, checkpoint):
    def solve(seed=1, **options):
        problem = hp.suites.classic("rastrigin", 6)
        options |= {"seed": seed, "max_evals": 4000, "history": 20, **CASES[algorithm]}
        return hp.minimize(problem, algorithm=algorithm, **options)

    unbroken, seen = solve(), []
    assert not np.array_equal(solve(seed=2).history.fun, unbroken.history.fun)
    assert_same_bits(solve(), unbroken)
    assert_same_bits(solve(callback=seen.append), unbroken)
    assert len(seen) > 10

    stopped = solve(checkpoint=checkpoint, callback=lambda result: result.nfev.min() > 800)
    assert np.all(stopped.nfev < unbroken.nfev)
    seen.clear()
    assert_same_bits(solve(checkpoint=checkpoint, callback=seen.append), unbroken)
    assert np.all(seen[0].nfev >= stopped.nfev)


@pytest.mark.parametrize("algorithm", CASES)
def test_repeating_watching_and_resuming_change_no_bit(algorithm, tmp_path):
    environment = os.environ | {"XLA_FLAGS": "", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-m", "tests.releases.test_bits", algorithm, tmp_path / "run.npz"]
    subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, check=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compare(*sys.argv[1:])
