import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hedepso_jax.core import flags
from hedepso_jax.core.random import COARSE_LEVELS, Random, fold_in, key_words, threefry

KEY = jnp.array([0, 7], jnp.uint32)
COUNT = 200_000


def words(*values):
    return jnp.array(values, jnp.uint32)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # Random123's known answers for Threefry-2x32 with 13 rounds
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_the_cipher_gives_the_published_answers(counter, key, expected):
    assert tuple(map(int, threefry(words(*key), *words(*counter), rounds=13))) == expected


def test_run_keys_are_those_of_jax():
    for seed, index in ((0, 0), (7, 3), (2**40 + 5, 99_999)):
        expected = jax.random.key_data(jax.random.fold_in(jax.random.key(seed), index))
        np.testing.assert_array_equal(fold_in(jnp.asarray(key_words(seed)), index), expected)
    np.testing.assert_array_equal(key_words(jax.random.PRNGKey(9)), key_words(9))
    assert not np.array_equal(*(key_words(jax.random.key(s, impl="rbg")) for s in (1, 2)))


def test_numbers_are_uniform_and_normal():
    random = Random(KEY, 0)
    uniform = np.asarray(random.uniform(COUNT))
    assert uniform.min() >= 0 and uniform.max() < 1
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert stats.chisquare(np.bincount((uniform * 2**24).astype(int) % 256)).pvalue > 1e-3
    assert stats.kstest(random.normal(COUNT), "norm").pvalue > 1e-3
    assert stats.chisquare(np.bincount(random.integers(7, COUNT), minlength=7)).pvalue > 1e-3


def streams(kind):
    if kind == "draws":
        random = Random(KEY, 0)
        return random.uniform(COUNT), random.uniform(COUNT)
    if kind == "neighbours":
        return Random(KEY, 0).uniform((COUNT, 2)).T
    if kind == "steps":
        return Random(KEY, 0).uniform(COUNT), Random(KEY, 1).uniform(COUNT)
    if kind == "runs":
        return (Random(fold_in(KEY, run), 0).uniform(COUNT) for run in (0, 1))
    # One number's course through the generations of a run.
    return (
        jax.vmap(lambda tick: Random(KEY, tick).uniform())(jnp.arange(2 * COUNT)).reshape(-1, 2).T
    )


@pytest.mark.parametrize("kind", ["draws", "neighbours", "steps", "runs", "course"])
def test_streams_are_independent(kind):
    table, *_ = np.histogram2d(*streams(kind), bins=32, range=[(0, 1), (0, 1)])
    assert stats.chisquare(table.ravel()).pvalue > 1e-3


def test_planning_and_precision_do_not_change_the_numbers(precision):
    key = np.array([0, 7], np.uint32)
    with flags.in_precision("float64"):
        unplanned = np.asarray(Random(jnp.asarray(key), 4).uniform(30))
    for planned in (0, 10, 30):
        random = Random(jnp.asarray(key), 4, planned)
        drawn = np.concatenate([random.uniform(10), random.uniform((4, 5)).ravel()])
        assert drawn.dtype == precision
        np.testing.assert_array_equal(drawn, unplanned)


def test_packed_numbers_leave_the_other_draws_as_they_are(precision):
    key = jnp.asarray(np.array([0, 7], np.uint32))
    random = Random(key, 4, planned=10)
    before = random.uniform(4)
    random.packed((2, 3), (5, 4))
    np.testing.assert_array_equal([*before, *random.uniform(6)], Random(key, 4).uniform(10))


def test_packed_numbers_are_uniform():
    fine, coarse = map(np.ravel, Random(KEY, 0).packed((COUNT,), (COUNT // 10, 30)))
    assert stats.kstest(fine, "uniform").pvalue > 1e-3
    assert stats.chisquare(np.bincount((fine * 2**24).astype(int) % 256)).pvalue > 1e-3
    counts = np.bincount(coarse)
    assert len(counts) == COARSE_LEVELS and stats.chisquare(counts).pvalue > 1e-3


def packed_streams(kind):
    def draw(random):
        return random.packed((), (2, COUNT))[1] / COARSE_LEVELS

    random = Random(KEY, 0)
    if kind == "halves":
        return draw(random)
    if kind == "words":
        return draw(random).reshape(-1, 2).T
    if kind == "fine and coarse":
        fine, coarse = random.packed((COUNT,), (1, COUNT))
        return fine, coarse[0] / COARSE_LEVELS
    first = draw(random)[0]
    if kind == "uniform":
        return first, random.uniform(COUNT)
    others = {"draws": random, "steps": Random(KEY, 1), "runs": Random(fold_in(KEY, 1), 0)}
    return first, draw(others[kind])[0]


@pytest.mark.parametrize(
    "kind", ["halves", "words", "fine and coarse", "uniform", "draws", "steps", "runs"]
)
def test_packed_streams_are_independent(kind):
    pair = np.array(packed_streams(kind))
    for bits in (pair, pair * 2**11 % 1):  # the first five of sixteen, and the last five
        table, *_ = np.histogram2d(*bits, bins=32, range=[(0, 1), (0, 1)])
        assert stats.chisquare(table.ravel()).pvalue > 1e-3
