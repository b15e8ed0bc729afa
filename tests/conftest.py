"""Tests run in float64 on two CPU devices; the fixtures `precision` and `new_user` add float32."""

import functools
import gc
import os
import sys

import jax
import pytest
from hypothesis import HealthCheck, settings

import hedepso_jax as hp
from hedepso_jax.runner import choice, trial

os.environ["HEDEPSO_CACHE_DIR"] = "off"  # or the command would write to the developer's own

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

# Tracing makes many objects and lowering reads the deep stack of each, to no purpose here.
gc.set_threshold(50_000, 20, 100)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)

# Compiling is most of the tests' time, and these flags cut it to a fifth. The processes that
# tests start inherit them, unless a test of XLA's ordinary settings empties the variable.
_flags = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    _flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ["XLA_FLAGS"] = _flags
jax.devices()

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A worker takes whole files. If a long one came last, the other workers would wait for it.
_LONGEST_FILES = (
    "test_project.py",
    "test_manual.py",
    "test_contract.py",
    "test_plus.py",
    "test_notebooks.py",
    "test_minimize.py",
    "test_loops.py",
    "test_long_runs.py",
    "test_docstrings.py",
    "test_cec2017.py",
    "test_processes.py",
    "test_variables.py",
    "test_objectives.py",
    "test_auto.py",
    "test_errors.py",
)


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the slowest cases")


def _names(item):
    """A case goes by its id, and by its parameter `name` if it has one."""
    case = getattr(item, "callspec", None)
    return {case.id, case.params.get("name")} if case else set()


def _slow(items, is_whole):
    """The cases of `thorough` tests, apart from those that their mark names."""
    marks = {item: mark.args for item in items if (mark := item.get_closest_marker("thorough"))}
    cases = {(item.function, name) for item in marks for name in _names(item)}
    lost = {name for item in marks for name in marks[item] if (item.function, name) not in cases}
    if lost and is_whole:
        raise pytest.UsageError(f"A thorough mark names cases that do not exist: {sorted(lost)}")
    return {item for item in marks if _names(item).isdisjoint(marks[item])}


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        slow = _slow(items, is_whole=not (config.option.keyword or config.option.file_or_dir))
        config.hook.pytest_deselected(items=list(slow))
        items[:] = [item for item in items if item not in slow]
    items.sort(key=lambda item: item.path.name not in _LONGEST_FILES)


def pytest_collection_finish():
    gc.freeze()  # the modules stay, so no collection needs to walk through them


@pytest.fixture(params=["float64", "float32"])
def precision(request, monkeypatch):
    """JAX's mode, which is also the `dtype` of every call."""
    for name in ("minimize", "fit", "least_squares", "maximum_likelihood", "AskTell"):
        monkeypatch.setattr(hp, name, functools.partial(getattr(hp, name), dtype=request.param))
    jax.config.update("jax_enable_x64", request.param == "float64")
    yield request.param
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def hedepso(monkeypatch):
    """Make the paper's method the default, for a test that counts on its batches and its polish."""
    for name in ("minimize", "AskTell"):
        monkeypatch.setattr(hp, name, functools.partial(getattr(hp, name), algorithm="hedepso"))


@pytest.fixture
def new_user():
    """JAX as it comes, in its 32-bit mode."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def outside_a_notebook(monkeypatch):
    """Starting a kernel imports this, by which later tests would think themselves in a notebook."""
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)


@pytest.fixture
def no_trial(monkeypatch):
    """Spare a host objective the calls that look for noise, which shift the rest of its search."""
    monkeypatch.setattr(trial, "run", lambda *_: trial.Trial())


@pytest.fixture
def strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture
def fused_loop(monkeypatch):
    """Send even brief calls to the fused loop."""
    monkeypatch.setattr(choice, "_BRIEF_STEPS", 0)


@pytest.fixture(params=["stepped", "fused"])
def loop(request, monkeypatch):
    if request.param == "fused":
        request.getfixturevalue("fused_loop")
    else:
        monkeypatch.setattr(choice, "for_call", lambda *_: choice.STEPPED)
    return request.param
