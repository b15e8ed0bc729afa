"""Choosing runs from a result, and what other libraries make of one."""

import gc

import jax
import numpy as np
import pandas as pd
import pytest

from hedepso_jax.core import compare, flags, result_rows
from tests.core.results import assert_same, counting, made

MASK = np.array([True, False, False, True, True])


@pytest.mark.parametrize(
    "index",
    [3, -1, np.int8(2), slice(1, 4), slice(None, None, -2), slice(3, 99), [4, 0, 0], [], MASK],
    ids=str,
)
def test_an_index_chooses_runs_in_every_field(index):
    result = made(5)
    assert_same(result[index], jax.tree.map(lambda leaf: leaf[index], result))


@pytest.mark.parametrize(
    "index", [1, (1, -2), np.s_[:, 0], np.s_[..., 2], ([0, 1], [2, 0]), np.eye(2, 3) > 0], ids=str
)
def test_an_index_reaches_the_leading_axes_only(index):
    places = counting(2, 3, start=0)[index]
    assert_same(made(2, 3)[index], jax.tree.map(lambda leaf: leaf[places], made(6)))


def test_rows_of_jax_arrays_are_numpys_and_keep_their_precision():
    result, index = jax.device_put((made(5), np.array([3, 1])))
    with flags.in_precision(np.dtype(np.float32)):
        chosen = result[index]
    assert all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(chosen))
    assert_same(chosen, made(5)[[3, 1]])


def test_what_the_runs_share_is_kept():
    assert made(3, x={"w": counting(3), "act": abs})[2].x == {"w": 2, "act": abs}


def test_length_and_iteration():
    assert len(made(2, 3)) == 2 and [len(row) for row in made(2, 3)] == [3, 3]
    assert [run.nfev for run in made(3)] == [100, 101, 102]
    assert [run.nfev for run in reversed(made(3))] == [102, 101, 100]


@pytest.mark.parametrize("index", [5, -6, [0, 5], (0, 0), MASK[:4], 10**30], ids=str)
def test_an_index_out_of_range_is_never_clipped(index):
    with pytest.raises(IndexError, match="holds 5 runs"):
        jax.device_put(made(5))[index]


@pytest.mark.parametrize("index", ["x", 1.0, True, [0.5]], ids=str)
def test_other_indices_are_refused(index):
    with pytest.raises(TypeError, match="indexed by whole numbers"):
        made(5)[index]


@pytest.mark.parametrize("use", [len, iter, lambda result: result[0]])
def test_a_single_run_has_no_runs_to_choose(use):
    with pytest.raises(TypeError, match="single run"):
        use(made())


def test_indexing_in_a_trace():
    assert jax.eval_shape(lambda result: result[1:3], made(5)).history.fun.shape == (2, 4)
    assert jax.eval_shape(lambda result: result.best(), made(2, 3)).x["shift"].shape == (2, 2)
    with pytest.raises(IndexError):
        jax.eval_shape(lambda result: result[5], made(5))
    with pytest.raises(TypeError, match="traced index"):
        jax.eval_shape(lambda result, index: result[index], made(5), 1)


def test_the_best_run_follows_the_rule_of_comparison():
    random = np.random.default_rng(0)
    fun = random.choice([-np.inf, -1, -0.0, 0, 2, np.inf, np.nan], (2000, 3))
    violation = random.choice([0, 0, 1, 2, np.inf, np.nan], (2000, 3))
    wanted = jax.jit(jax.vmap(compare.rank))(compare.Score(value=fun, violation=violation))
    wanted = np.argmin(np.asarray(wanted), axis=1)
    np.testing.assert_array_equal(result_rows.best_index(fun, violation), wanted)
    best = made(2000, 3, fun=fun, violation=violation).best()
    np.testing.assert_array_equal(best.nit, 1 + 3 * np.arange(2000) + wanted)
    with pytest.raises(ValueError, match="no runs"):
        made(0).best()


@pytest.mark.parametrize("runs", [(), (0,), (3,), (2, 3)], ids=str)
def test_a_result_is_true_and_is_one_object(runs):
    result = made(*runs)
    assert result
    alone, pair = np.asarray(result), np.array([result, result])
    gc.collect(0)
    assert alone.shape == () and alone.item() is result
    assert pair.shape == (2,) and pair[1] is result
    assert pd.DataFrame({"seed": [0, 1], "result": result})["result"][1] is result
    with pytest.raises((TypeError, ValueError)):
        np.asarray(result, float)
