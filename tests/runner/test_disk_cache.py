"""The solver's programs on disk. No state of the cache changes a result."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.runner.compiling import disk, programs
from tests.counting import assert_same_bits, compilations

SECRET = 0.7316482957143


def solve(algorithm="de"):
    """As a new process would, apart from the objective. Returns the result and what compiled."""
    programs._PARTS.clear()
    data = np.full(2, SECRET)
    with compilations() as compiled:
        result = hp.minimize(
            lambda x: jnp.sum(jnp.cosh(x - data) + SECRET * x),
            [(-SECRET, 5)] * 2,
            algorithm=algorithm,
            max_evals=100,
        )
    return result, len(compiled)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A cache that one call filled, and what that call returned. The objective is compiled."""
    cache = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HEDEPSO_CACHE_DIR", "off")
        solve()
        patch.setenv("HEDEPSO_CACHE_DIR", str(cache))
        return cache, solve()


@pytest.fixture
def folder(original, tmp_path, monkeypatch):
    monkeypatch.setenv("HEDEPSO_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "solver"


@pytest.fixture
def filled(original, folder):
    """Fill the folder as a first call does, and return what that call returned."""
    cache, returned = original
    shutil.copytree(cache, folder.parent)
    assert solve()[1] == 0
    return returned


def test_the_solver_is_kept_without_the_objective_or_its_data(folder):
    (first, cold), (second, warm) = solve(), solve()
    assert_same_bits(first, second)
    assert cold == len(list(folder.iterdir())) > 0 == warm
    assert folder.stat().st_mode & 0o777 == 0o700
    stored = b"".join(path.read_bytes() for path in folder.iterdir())
    assert np.float64(SECRET).tobytes() not in stored and b"cosh" not in stored


def swap(paths):
    contents = [path.read_bytes() for path in paths]
    for path, content in zip(paths, contents[1:] + contents[:1], strict=True):
        path.write_bytes(content)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda paths: [path.write_bytes(b"") for path in paths],
        lambda paths: [path.write_bytes(path.read_bytes()[:-9]) for path in paths],
        lambda paths: [
            path.write_bytes(path.read_bytes().replace(b"\x48", b"\x49")) for path in paths
        ],
        swap,
        lambda paths: [path.chmod(0o666) for path in paths],
    ],
    ids=["empty", "cut short", "changed", "swapped", "writable by others"],
)
def test_a_spoilt_file_is_not_loaded_and_is_replaced(folder, filled, spoil):
    first, cold = filled
    spoil(sorted(folder.iterdir()))
    second, again = solve()
    assert_same_bits(first, second)
    assert (again, solve()[1]) == (cold, 0)


@pytest.mark.parametrize("fault", ["off", "a file", "shared", "another's", "another machine"])
def test_a_cache_that_cannot_be_used_costs_only_time(folder, filled, fault, monkeypatch):
    first, cold = filled
    if fault in ("off", "a file"):
        monkeypatch.setenv("HEDEPSO_CACHE_DIR", "off" if fault == "off" else __file__)
    elif fault == "shared":
        folder.chmod(0o777)
    elif fault == "another's":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    else:
        monkeypatch.setattr(disk, "_processor", lambda: "another processor")
        monkeypatch.setattr(disk, "_software", disk._software.__wrapped__)
    second, again = solve()
    assert_same_bits(first, second)
    assert again == cold


def test_source_that_changed_after_the_import_stores_nothing(folder, monkeypatch):
    monkeypatch.setattr(disk, "_IMPORTED_AT", 0)
    monkeypatch.setattr(disk, "_software", disk._software.__wrapped__)
    assert solve()[1] and not folder.exists()


def test_a_users_own_algorithm_stays_off_the_disk(folder):
    class Mine(type(hp.algorithm("de"))):
        pass

    assert solve(Mine())[1] and not list(folder.glob("*"))


def test_the_oldest_files_make_room_and_other_files_stay(folder, filled, monkeypatch):
    old = sorted(folder.iterdir())
    for path in old:
        os.utime(path, (0, 0))
    (folder / "notes.txt").write_text("mine")
    monkeypatch.setattr(disk, "LARGEST_BYTES", sum(path.stat().st_size for path in old))
    solve(hp.algorithm("de", population_size=10))
    assert sum(path.stat().st_size for path in folder.glob("*.program")) <= disk.LARGEST_BYTES
    assert not all(path.exists() for path in old) and (folder / "notes.txt").exists()


ROOT = Path(__file__).parents[2]
SCRIPT = """
import jax, jax.numpy as jnp, hedepso_jax as hp
from tests.counting import compilations
limit = hp.Constraints(lambda x: 1 - x[0] * x[1])
with compilations() as compiled:
    found = hp.minimize(lambda x: jnp.sum(x**2), [(0, 5)] * 2, constraints=limit, max_evals=500)
print(found.x.tobytes().hex(), len(compiled))
"""


def test_processes_share_a_cache_and_get_the_same_bits(tmp_path):
    def start():
        environment = os.environ | {"HEDEPSO_CACHE_DIR": str(tmp_path), "XLA_FLAGS": ""}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, cwd=ROOT, **pipes)

    outputs = [process.communicate() for process in [start(), start()]] + [start().communicate()]
    assert [errors for _, errors in outputs] == [""] * 3
    bits, counts = zip(*(output.split() for output, _ in outputs), strict=True)
    assert len(set(bits)) == 1 and int(counts[2]) == 3 < max(map(int, counts[:2]))


def test_jaxs_own_cache_does_not_spoil_ours(tmp_path):
    script = """
import jax, shutil, sys, hedepso_jax as hp
from hedepso_jax.runner.compiling import programs
jax.config.update("jax_compilation_cache_dir", "jax")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for source in ("new", "jax", "ours"):
    programs._PARTS.clear()
    if source == "jax":
        shutil.rmtree("ours")
    print(hp.minimize(lambda x: x[0] ** 2, [(-1, 1)], algorithm="de", max_evals=40).fun)
"""
    environment = os.environ | {"HEDEPSO_CACHE_DIR": "ours"}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert len(output.split()) == 3 and len(set(output.split())) == 1
