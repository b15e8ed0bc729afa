"""Stored work is never taken in silence for that of another call, nor refused to its own."""

import argparse
import collections
import contextlib
import dataclasses
import datetime
import decimal
import enum
import functools
import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
import types
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.sparse

import hedepso_jax as hp
from hedepso_jax.problem.inventory.record import Inventory
from hedepso_jax.problem.inventory.walk import Roots
from hedepso_jax.studies.storing import agreement
from hedepso_jax.studies.storing.store import Store

pytestmark = pytest.mark.filterwarnings("error::hedepso_jax.HeDEPSOWarning")

BOUNDS = [(-5, 5)] * 2
SHIFT = 0.0


class Config:
    def __init__(self, c):
        self.c = c


class Slotted(Config):
    __slots__ = ("c",)


@dataclasses.dataclass(frozen=True)
class Frozen:
    c: object


class Mode(enum.Enum):
    FAST = 1
    EXACT = 3


def distance(x, config):
    return np.sum((x - config.c) ** 2)


def times(factor):
    return lambda x: factor * x


def inventory(function, *args):
    return Inventory.take(Roots({"objective": hp.host(function)}, args), is_watched=True)


def differences(first, second):
    stored = Inventory.read(json.loads(json.dumps(first.as_json())))
    return stored.differences(second)


# How to make a value from 1 or 3, and the path that must be named.
ARGS = {
    "object": (Config, ".c (1 there, 3 here)"),
    "slots": (Slotted, ".c"),
    "dataclass": (Frozen, ".c"),
    "namespace": (lambda n: types.SimpleNamespace(c=n), ".c"),
    "options": (lambda n: argparse.Namespace(c=n), ".c"),
    "nested": (lambda n: {"a": [Frozen(Config(np.full(2, n)))]}, "['a'][0].c.c"),
    "class": (lambda n: type("Constants", (), {"c": n}), ".c"),
    "enum": (Mode, " (FAST there, EXACT here)"),
    "path": (lambda n: Path(f"data/{n}.csv"), ""),
    "temporary file": (lambda n: Path(tempfile.gettempdir(), "tmpab_cd012", f"{n}.csv"), ""),
    "date": (lambda n: datetime.datetime(2020, 1, n), ""),
    "decimal": (decimal.Decimal, ""),
    "none": (lambda n: (None, 1) if n == 1 else (1, None), "[0] (None there, 1 here)"),
    "text or number": (lambda n: 1 if n == 1 else "1", ""),
    "set": (lambda n: {"a", Frozen(n)}, ""),
    "range": (range, ""),
    "key": (lambda n: {f"k{n}": 1.0}, ".keys()"),
    "path as key": (lambda n: {Path(str(n)): 1.0}, ".keys()"),
    "nesting": (lambda n: [[1, 2], [3]] if n == 1 else [[1], [2, 3]], "[0] (2 items there"),
    "long list": (lambda n: [Config(1)] * 99 + [Config(n)], ".items()"),
    "long dict": (lambda n: dict.fromkeys(range(99), 0) | {7: n}, ".values()"),
    "columns": (lambda n: pd.DataFrame({"t": [1.0], f"y{n}": ["text"]}), ""),
    "index": (lambda n: pd.Series([1.0], index=[n]), ""),
    "mask": (lambda n: np.ma.masked_equal([1, 2, 3], n), ""),
    "sparse": (lambda n: scipy.sparse.coo_array(([1.0], ([0], [n])), (4, 4)), ""),
    "objects in an array": (lambda n: np.array([Config(n)]), ""),
    "times in an array": (lambda n: np.array([n], "datetime64[D]"), ""),
    "spline": (lambda n: scipy.interpolate.CubicSpline([0, 1, 2], [0, n, 0]), ""),
    "library function": (lambda n: np.sin if n == 1 else np.cos, ""),
    "function": (lambda n: distance if n == 1 else times, ""),
    "lambda": (lambda n: (lambda x: x + 1) if n == 1 else (lambda x: x + 3), ""),
    "closure": (times, ".factor"),
    "partial": (lambda n: functools.partial(distance, config=Config(n)), ".keywords['config'].c"),
}


@pytest.mark.parametrize("name", ARGS)
def test_a_difference_in_args_is_clear_and_named(name):
    make, path = ARGS[name]
    first, same, other = (inventory(distance, make(n)) for n in (1, 1, 3))
    assert differences(first, same) == ([], [])
    assert differences(first, other).clear[0].startswith(f"args[0]{path}")


class Fit:
    def __init__(self, y):
        self.y, self.made = y, object()

    @property
    def observed(self):
        return self.y

    def loss(self, x):
        return np.sum((x - self.observed) ** 2)

    def __call__(self, x):
        return self.loss(x)


def shifted(x):
    return x[0] - SHIFT


HOLDERS = {
    "method": (lambda y: Fit(y).loss, "objective.y"),
    "callable": (Fit, "objective.y"),
    "closure": (times, "objective.factor"),
    "default": (lambda y: lambda x, y=y: x - y, "objective.y"),
    "global": (lambda y: types.FunctionType(shifted.__code__, {"SHIFT": y}), "global SHIFT"),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_held_array_is_clear_and_a_held_number_is_doubtful(name):
    make, path = HOLDERS[name]
    assert differences(inventory(make(np.ones(2))), inventory(make(np.ones(2)))) == ([], [])
    assert differences(inventory(make(np.ones(2))), inventory(make(np.zeros(2)))) == ([path], [])
    found = differences(inventory(make(1)), inventory(make(3)))
    assert found == ([], [f"{path} (1 there, 3 here)"])


def test_what_may_be_innocent_is_doubtful():
    def config(**more):
        return inventory(distance, types.SimpleNamespace(**{"c": "a"} | more))

    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory(prefix="run-") as two:
        assert differences(config(c=Path(one)), config(c=Path(two))) == ([], ["args[0].c"])
    assert differences(config(unread="a"), config(unread="b")) == ([], ["args[0].unread"])
    assert differences(config(), config(new=1)) == ([], ["args[0].new (only here)"])


def test_copying_an_attribute_does_not_hide_it():
    def simulate(x, config):
        model = Config(None)
        model.c = config.c
        return distance(x, model)

    assert differences(inventory(simulate, Config(0)), inventory(simulate, Config(3))).clear


def awkward():
    loop = Config({"b", "a", frozenset({"c", "d"}), Mode.FAST, Frozen("e")})
    loop.itself, loop.keys = loop, dict.fromkeys({"p", "q", "r", "s"})
    tools = threading.Lock(), ThreadPoolExecutor(), logging.getLogger("a"), sys.__stdin__, object()
    tables = pd.DataFrame({"a": ["x", "y"]}), np.array([object()]), np.random.default_rng()
    return inventory(Fit(np.ones(2)), loop, tools, tables, lambda x: x in {"u", "v", "w"})


def test_another_process_takes_the_same_inventory():
    script = f"import json, {__name__} as t; print(json.dumps(t.awkward().as_json()))"
    environment = os.environ | {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    text = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert json.loads(text) == awkward().as_json()
    assert "args[0].keys.keys()" in awkward().entries


class Weighted(hp.Algorithm):
    population_size: int = 5
    weights: jax.Array = dataclasses.field(default_factory=lambda: np.ones(2000))
    step: Callable = abs

    def propose(self, state, context):
        return state.position * self.step(self.weights.mean()) / 2

    def accept(self, state, proposal, score, context):
        return state


def solve(path, fun, bounds=BOUNDS, **options):
    options = {"algorithm": hp.algorithm("de", population_size=5), "max_evals": 20} | options
    return hp.minimize(fun, bounds, checkpoint=path / "run", **options)


@contextlib.contextmanager
def refused(folder, message):
    def files():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before = files()
    with pytest.raises(ValueError, match=message):
        yield
    assert files() == before


def pretend_an_upgrade(path, **changes):
    with np.load(path / "run") as saved:
        arrays = dict(saved)
    header = json.loads(str(arrays["header"])) | changes
    header["written_by"] = header["written_by"].replace("jax", "older jax")
    with (path / "run").open("wb") as file:
        np.savez(file, **arrays | {"header": json.dumps(header)})


def test_a_checkpoint_refuses_other_args_and_variables(tmp_path):
    def call(c, name="a"):
        box = hp.Box({name: np.full(2, -5)}, 5)
        return solve(
            tmp_path, hp.host(lambda p, config: distance(*p.values(), config)), box, args=c
        )

    first = call(Config(1))
    with refused(tmp_path, r"differs in its args\[0\]\.c \(1 there, 3 here\)"):
        call(Config(3))
    with refused(tmp_path, r"variables \(x\['a'\]\(2,\) there, x\['b'\]"):
        call(Config(1), "b")
    assert call(Config(1)).fun == first.fun


def test_a_doubt_is_raised_at_every_resumption_and_mending_is_none(tmp_path):
    def version(c, is_mended=False):
        def objective(x):
            return np.sum((x - c) ** 2)

        broken = objective

        def objective(x):
            return np.sum(np.square(x - c)) + SHIFT

        return hp.host(objective if is_mended else broken)

    solve(tmp_path, version(1))
    solve(tmp_path, version(1, is_mended=True))
    for _ in range(2):
        with pytest.warns(
            hp.HeDEPSOWarning, match=r"objective\.c \(1 there, 3 .*another path"
        ) as w:
            solve(tmp_path, version(3))
        assert len(w) == 1 and w[0].filename == __file__
    pretend_an_upgrade(tmp_path)
    with refused(tmp_path, "differs in its objective"):
        solve(tmp_path, hp.host(shifted))


class Busy:
    """It changes its state in ways that its code shows, and in ways that it does not."""

    def __init__(self, fails_at):
        self.calls, self.failures, self.fails_at, self.best = 0, 0, fails_at, np.inf
        self.work, self.cache, self.kinds = np.zeros(2), {}, collections.Counter()

    def __call__(self, x, log, options):
        self.calls += 1
        if self.calls == self.fails_at:
            self.failures += 1
            raise OSError("no licence")
        np.subtract(x, options["c"], out=self.work)
        options.setdefault("seen", []).append(x)
        log.append(x[0])
        self.kinds[bool(x[0] > 0)] += 1
        self.cache[tuple(x)] = value = np.sum(self.work**2)
        self.best = min(self.best, value)
        return value


@pytest.mark.parametrize("fails_at", [3, 12], ids=["before any save", "after one"])
def test_counters_logs_and_caches_do_not_count(tmp_path, fails_at):
    busy, log, options = Busy(fails_at), [], {"c": 1.0}
    with pytest.raises(OSError, match="licence"):
        solve(tmp_path, hp.host(busy), args=(log, options))
    with refused(tmp_path, r"args\[1\]\['c'\]"):
        solve(tmp_path, hp.host(busy), args=(log, {"c": 3.0}))
    assert solve(tmp_path, hp.host(busy), args=(log, options)).nfev == len(log) == 20
    solve(tmp_path, hp.host(fresh := Busy(fails_at)), args=([], {"c": 1.0}))
    assert fresh.calls == 0


def test_a_host_constraints_data_counts(tmp_path):
    def call(c):
        limit = hp.host(functools.partial(distance, config=Config(c)))
        solve(tmp_path, hp.host(shifted), constraints=hp.Constraints(limit))

    call(1)
    with refused(tmp_path, r"constraint 1\.keywords\['config'\]\.c"):
        call(3)


def test_settings_that_are_arrays_or_functions_count(tmp_path):
    def call(middle=1.0, factor=1.0):
        weights = np.where(np.arange(2000) == 1000, middle, 1.0)
        algorithm = Weighted(weights=weights, step=functools.partial(times(factor)))
        solve(tmp_path, hp.host(shifted), algorithm=algorithm, max_evals=5)

    call()
    with refused(tmp_path, r"algorithm\.weights"):
        call(middle=2.0)
    with refused(tmp_path, r"algorithm\.step\.func\.factor"):
        call(factor=2.0)
    call()


def test_after_an_upgrade_a_traced_change_away_from_the_best_point_is_seen(tmp_path):
    def walled(height):
        return lambda x: jnp.sum(x**2) + jnp.where(x[0] > 5, height, 0)

    solve(tmp_path, walled(1.0))
    pretend_an_upgrade(tmp_path)
    with pytest.warns(hp.HeDEPSOWarning, match=r"objective\.height \(1.0 there, 3.0 here\)"):
        solve(tmp_path, walled(3.0))
    pretend_an_upgrade(tmp_path)
    solve(tmp_path, walled(3.0))


def test_after_an_upgrade_a_changed_constraint_is_seen_by_its_violation(tmp_path):
    def call(row):
        limit = types.SimpleNamespace(A=[row], lb=100, ub=np.inf)
        solve(tmp_path, hp.host(shifted), constraints=limit)

    call([1, 1])
    pretend_an_upgrade(tmp_path)
    with refused(tmp_path, r"constraint 1"):
        call([1, 2])
    pretend_an_upgrade(tmp_path, contents={})
    with pytest.warns(hp.HeDEPSOWarning, match="the violation"):
        call([1, 2])


def study(fun=distance, bounds=BOUNDS, args=(), algorithm="de"):
    problem = hp.Problem(hp.host(fun), bounds, args, name="fit")
    return hp.studies.Study(problem, {"ours": algorithm}, runs=1, max_evals=100)


def stored(folder, first):
    """A folder that claims to hold the study's run."""
    store, (cell,) = Store(folder), first.cells
    shelf = store.shelf(*cell.key)
    shelf.path.mkdir(parents=True)
    shelf.write_record(cell.record())
    shelf.write_chunk({"run": [0]}, None)
    return lambda second: agreement.check(store, store.shelves(), second.cells)


@pytest.mark.parametrize("name", [name for name in ARGS if name != "objects in an array"])
def test_a_study_refuses_other_args(tmp_path, name):
    make, _ = ARGS[name]
    check = stored(tmp_path, study(args=(make(1),)))
    check(study(args=(make(1),)))
    with refused(tmp_path, "made with other"):
        check(study(args=(make(3),)))


def test_a_study_refuses_other_variables_and_settings(tmp_path):
    def variant(name="a", file="a"):
        step = functools.partial(max, Path(file))
        return study(bounds=hp.Box({name: 0}, 1), algorithm=Weighted(step=step))

    check = stored(tmp_path, variant())
    check(variant())
    with refused(tmp_path, "other data in variables"):
        check(variant(name="b"))
    with refused(tmp_path, r"other data in algorithm\.step\.args\[0\].*another label"):
        check(variant(file="b"))


def test_a_study_that_is_run_again_sees_changed_data_but_not_its_counters(tmp_path):
    def simulate(x, config):
        config.calls += 1
        config.best = min(config.best, x[0])
        return distance(x, config)

    config = types.SimpleNamespace(c=1, calls=0, best=np.inf)
    check = stored(tmp_path, again := study(simulate, args=(config,)))
    simulate(np.ones(2), config)
    check(again)
    config.c = 3
    with refused(tmp_path, r"args\[0\]\.c \(1 there, 3 here\)"):
        check(again)


def test_a_study_and_a_merge_warn_of_a_held_path(tmp_path):
    first, second = (study(times(Path(name))) for name in "ab")
    with pytest.warns(hp.HeDEPSOWarning, match=r"objective\.factor.*another folder"):
        stored(tmp_path, first)(second)
    with pytest.warns(hp.HeDEPSOWarning, match=r"objective\.factor"):
        agreement.check_merge([first.cells[0].record()], [second.cells[0].record()], "folder")
