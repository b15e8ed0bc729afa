"""Data in args and closures give the right answer, or else a refusal."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import hedepso_jax as hp
from hedepso_jax.core import flags, resolution
from hedepso_jax.runner.intake.admit import admit
from hedepso_jax.runner.job import make_job
from tests.counting import compilations

T = np.linspace(0, 4, 41)
LINE = 1.5 * T + 2
BOX = [(-100, 100)] * 2
SECONDS = np.arange(0, 600, 3.0)
STAMPS = 1.7e9 + SECONDS
POINT = np.array([0.5, 3.0])


@pytest.fixture
def float32():
    with flags.in_precision(np.float32):
        yield


def admitted(fun, *args, bounds=BOX, **options):
    """The problem as a search would evaluate it."""
    problem = hp.Problem(fun, bounds, args, **options)
    return admit(make_job(problem, "hedepso", 0, None, None, None, 0)).frozen.problem


def line(p, t, y):
    return jnp.sum((p[0] * t + p[1] - y) ** 2)


def test_changed_data_are_never_stale(loop):
    class Fit:
        def loss(self, p):
            return line(p, T, self.y)

        __call__ = loss

    fit = Fit()
    for slope in (2, 7):
        fit.y = slope * T
        for fun, args in ((fit.loss, ()), (fit, ()), (lambda p, fit: fit.loss(p), (fit,))):
            found = hp.minimize(fun, BOX, args=args, max_evals=2000)
            np.testing.assert_allclose(found.x, [slope, 0], atol=1e-6)


def test_timestamps_in_args_keep_their_digits(float32):
    def loss(p, t, y):
        return jnp.sum((p[0] * jnp.sin(2 * jnp.pi * (t - t[0]) / p[1]) - y) ** 2)

    y = 2 * np.sin(2 * np.pi * SECONDS / 97)
    found = hp.minimize(
        loss, [(0, 5), (50, 200)], args=(STAMPS, y), max_evals=4000, dtype="float32"
    )
    np.testing.assert_allclose(found.x, [2, 97], rtol=1e-4)


@pytest.mark.parametrize(
    ("data", "seconds"),
    [
        ((STAMPS * 1000).astype(np.int64), lambda t: (t - t[0]) / 1000),
        (pd.Series(STAMPS), lambda t: t - t.min()),
        ({"t": STAMPS, "t0": 1.7e9}, lambda d: d["t"] - d["t0"]),
        (np.stack([SECONDS, STAMPS], axis=1), lambda table: table[:, 1] - table[0, 1]),
        (STAMPS.tolist(), lambda t: np.array(t) - t[0]),
        (STAMPS.astype(int), lambda t: t - t[0]),
        (1e-50 * SECONDS, lambda t: t / 1e-50),
    ],
    ids=["milliseconds", "series", "nested", "table", "list", "whole", "tiny"],
)
def test_data_that_float32_cannot_hold_are_used_as_in_a_plain_call(float32, data, seconds):
    problem = admitted(lambda p, data: line(p, jnp.asarray(seconds(data)), 0), data)
    assert problem(POINT) == pytest.approx(np.sum((0.5 * SECONDS + 3) ** 2), rel=1e-5)


def test_large_numbers_are_held_however_far_apart(float32):
    years = 1.7e9 + np.array([0, 10.5, 3e8])
    problem = admitted(
        lambda p, t, a, b: p[0] * (t[1] - t[0]) + p[1] * (b - a), years, 2e9 + 1, 2e9 + 5
    )
    assert problem(POINT) == 0.5 * 10.5 + 3 * 4


@pytest.mark.parametrize("size", [3, 200_000])
@pytest.mark.parametrize("kind", [np.array, pd.Series])
def test_a_function_that_writes_to_its_data_harms_nothing(float32, kind, size):
    def loss(p, y, cap):
        y /= 10
        return jnp.minimum(jnp.mean((p[0] - y) ** 2), cap)

    y = kind(np.full(size, 20.0))
    assert admitted(loss, y, 1e100)(POINT) == pytest.approx(1.5**2, rel=1e-3)
    assert np.all(y == 20)


@pytest.mark.parametrize(
    ("loss", "args"),
    [
        (lambda p, c, guard: (p[0] - c) ** 2 / (1 + guard), lambda c: (c, 1e-300)),
        (lambda p, stiffness: p[0] * stiffness, lambda c: (2.1e11 * c,)),
        (lambda p, y: p[0] / y.var(), lambda c: (pd.Series([1, 2, c]),)),
        (lambda p, w: p[0] * sum(w), lambda c: ([c] * 70,)),
    ],
)
def test_new_values_of_held_data_give_the_same_program(float32, loss, args):
    first, second = (admitted(loss, *args(c)) for c in (3.0, 4.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert second(POINT) == pytest.approx(loss(POINT, *args(4.0)))


def test_a_flag_and_a_size_mean_what_they_do_in_python(float32):
    assert admitted(lambda p, flag: p[0] if flag is True else p[1], True)(POINT) == 0.5
    assert admitted(lambda p, n: p[0] * (n * n / 1e10), 100_000)(POINT) == 0.5


def sine(p, t):
    return jnp.sum(jnp.sin(p[0] * t))


MILLISECONDS = (STAMPS * 1000).astype(np.int64)
SPOILT = {
    "args": lambda: admitted(sine, STAMPS),
    "milliseconds": lambda: admitted(sine, MILLISECONDS),
    "whole seconds": lambda: admitted(sine, STAMPS.astype(int)),
    "already rounded": lambda: admitted(sine, jnp.asarray(STAMPS)),
    "julian days": lambda: admitted(sine, 2459000.5 + np.random.default_rng(0).uniform(0, 900, 50)),
    "a year of minutes": lambda: admitted(sine, 1.7e9 + 60 * np.arange(525_600.0)),
    "a faint dip": lambda: admitted(sine, 1 - 1e-6 * np.exp(-((T - 2) ** 2))),
    "too small": lambda: admitted(sine, 1e-50 * T),
    "a small factor": lambda: admitted(sine, 1e-50),
    "too large": lambda: admitted(sine, 1e50 * T),
    "two months": lambda: admitted(sine, 1.7e9 + np.arange(0, 60 * 86400, 600.0)),
    "squares": lambda: admitted(lambda p, t: sine(p, t**2), np.arange(0, 100_000, 100)),
    "rows": lambda: admitted(sine, hp.each([STAMPS, STAMPS + 5])),
    "a small number in the code": lambda: admitted(lambda p: 1e-50 * p[0]),
    "closure in a jit": lambda: admitted(jax.jit(lambda p: sine(p, STAMPS / 3))),
    "closure": lambda: admitted(lambda p: sine(p, STAMPS)),
    "closure, all one": lambda: admitted(lambda p, t=STAMPS[:9]: sine(p, t)),
    "closure, wrapped round": lambda: admitted(lambda p: sine(p, MILLISECONDS)),
    "partial": lambda: admitted(jax.tree_util.Partial(lambda t, p: sine(p, t), STAMPS)),
    "object": lambda: admitted(lambda p, o: sine(p, o.t), types.SimpleNamespace(t=STAMPS)),
    "constraint": lambda: admitted(jnp.sum, constraints=hp.Constraints(lambda p: sine(p, STAMPS))),
}


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
@pytest.mark.parametrize("call", SPOILT.values(), ids=SPOILT)
def test_data_that_float32_would_spoil_are_refused_in_every_call(float32, call):
    for _ in range(2):
        with pytest.raises(ValueError, match=r"cannot hold.*float64"):
            call()


def test_float64_has_its_limits_too():
    admitted(sine, STAMPS)
    with pytest.raises(ValueError, match="float64 cannot hold"):
        admitted(sine, 1.7e18 + 100 * SECONDS)
    for rounded in (STAMPS, 1.7e9 + np.arange(0, 400 * 86400, 600.0)):
        with pytest.raises(ValueError, match="Keep them in NumPy's float64"):
            admitted(sine, rounded.astype(np.float32))


@pytest.mark.parametrize(
    "data",
    [
        np.diff(np.linspace(0, 1000, 9999)),
        np.diff(np.linspace(0, 1000, 9999, dtype=np.float32)),
        np.arange(1990.0, 2025),
        np.linspace(2.4e9, 2.5e9, 1001, dtype=np.float32),
        1e6 + np.arange(9.0),
        np.full(5, 1.7e9 + 1),
        np.exp(-(np.linspace(-30, 30, 99) ** 2)),
        np.array([1.0, np.nan, np.inf]),
        np.linspace(0, 1, 10**6),
        np.array([3, 8 * 10**9]),
        np.zeros((0, 3)),
        300 + T,
    ],
)
def test_ordinary_data_are_accepted(float32, data):
    expected = np.sum(np.cos(1e-10 * data[np.isfinite(data)]))
    problem = admitted(lambda p, d, unused: jnp.nansum(jnp.cos(p[0] * d)), data, STAMPS)
    assert problem([1e-10, 0]) == pytest.approx(expected, rel=1e-4)


@given(st.floats(-20, 20), st.floats(-8, 1), st.integers(3, 5000))
def test_an_axis_is_lost_when_rounding_moves_it_by_much_of_its_span(size, span, count):
    axis = 10**size * (1 + 10**span * np.linspace(0.1, 1.1, count))
    harm = np.max(np.abs(axis.astype(np.float32) - axis)) / np.ptp(axis)
    is_lost = resolution.is_lost(axis, np.dtype(np.float32))
    assert is_lost if harm > 1e-3 else not (is_lost and span > -2.5)


def test_a_host_function_gets_its_timestamps_whole_even_inside_jit(float32):
    def loss(p, t):
        return float(np.sum((p[0] * (t - t[0]) - 2 * SECONDS) ** 2))

    def solve():
        return hp.minimize(hp.host(loss), [(0, 5)], args=(STAMPS,), algorithm="de", max_evals=500)

    assert jax.jit(solve)().x == pytest.approx(2, abs=1e-3)


GAPS = np.isin(np.arange(41), [3, 30])
MASKED = np.ma.array(np.where(GAPS, -999, LINE), mask=GAPS)


@pytest.mark.parametrize(
    "call",
    [
        lambda: admitted(line, T, MASKED),
        lambda: admitted(lambda p, d: line(p, T, jnp.array(d["y"][0])), {"y": [MASKED]}),
        lambda: admitted(lambda p: line(p, T, MASKED)),
        lambda: admitted(jax.tree_util.Partial(lambda y, p: line(p, T, y), MASKED)),
        lambda: admitted(line, T, np.ma.masked_invalid(np.where(GAPS, np.nan, LINE))),
        lambda: admitted(
            lambda p, y: p[0], MASKED, constraints=hp.Constraints(lambda p, y: line(p, T, y))
        ),
    ],
)
def test_reading_what_a_mask_hides_is_refused(call):
    with pytest.raises(ValueError, match="knows no masks"):
        call()


@pytest.mark.parametrize(
    ("loss", "y"),
    [
        (lambda p, y: line(p, T[~y.mask], y.compressed()), MASKED),
        (lambda p, y: jnp.sum(~y.mask * (p[0] * T + p[1] - y.filled(0)) ** 2), MASKED),
        (lambda p, y: jnp.nansum((p[0] * T + p[1] - y.filled(np.nan)) ** 2), MASKED),
        (lambda p, y: line(p, T[~GAPS], y), np.ma.array(LINE[~GAPS])),
    ],
)
def test_a_function_that_respects_the_mask_runs(loss, y):
    assert admitted(loss, y)(POINT) == pytest.approx(np.sum((1 - T[~GAPS]) ** 2))


def test_masked_outputs_and_told_values_are_failed_points():
    def masked_below_one(x):
        return np.ma.array(np.where(x < 1, 0, x), mask=x < 1)

    options = {"algorithm": "de", "max_evals": 600}
    search = hp.AskTell([(0, 5)], **options)
    while not search.done:
        told = masked_below_one(search.ask()[:, 0])
        search.tell(told if search.result().nit % 2 else list(told))
    one = hp.host(lambda x: masked_below_one(x)[0])
    many = hp.host(lambda x: masked_below_one(x[:, 0]), vectorized=True)
    for found in (search.result(), *(hp.minimize(f, [(0, 5)], **options) for f in (one, many))):
        assert 1 <= found.fun < 1.01


def test_masked_bounds_and_starts_are_refused():
    masked = np.ma.array([1.0, 1.0], mask=[False, True])
    with pytest.raises(ValueError, match=r"x\[1\]"):
        hp.Box(0, masked)
    with pytest.raises(ValueError, match=r"x\[1\]"):
        hp.minimize(jnp.sum, BOX, x0=masked)


FRAME = pd.DataFrame({"t": T, "y": LINE}, index=np.arange(41)[::-1])


@pytest.mark.parametrize(
    ("loss", "args"),
    [
        (lambda p, d: line(p, d["t"], d.y), (FRAME,)),
        (lambda p, d: line(p, d["t"].to_numpy(), d.iloc[:, 1].values), (FRAME,)),
        (line, (FRAME.t, FRAME.y)),
        (lambda p, d: ((p[0] * d.t + p[1] - d.y) ** 2).mean() * len(d), (FRAME,)),
        (lambda p, t: line(p, t.values, LINE) + t[40], (FRAME.t,)),  # by label, which is 0
        (line, (T.tolist(), LINE.tolist())),
        (lambda p, y: line(p, T, jnp.array(y)), (LINE.tolist(),)),
        (lambda p, n: line(p[:n], T, LINE) * len(range(n)) / 2, (2,)),
        (lambda p, o: line(p, T, LINE if o["fits"] else 0), ({"fits": True},)),
        (lambda p, t, w: line(p, np.abs(t), LINE) if w > 0 else 0, (T, 0.5)),
        (lambda p, t, n, y: line(p, t[:n], y[:n]), (FRAME.t, 41, LINE)),
    ],
)
def test_tables_lists_sizes_and_flags_work_as_in_a_plain_call(loss, args):
    assert admitted(loss, *args)(POINT) == pytest.approx(np.sum((1 - T) ** 2))


@pytest.mark.parametrize(
    "loss",
    [
        lambda p, a, b: ((p[0] * a - a / a.std()) ** 2).sum(),
        lambda p, a, b: ((p[0] * b - b[0]) ** 2).sum(),
        lambda p, a, b: ((p[0] * a - b) ** 2).sum(),
        lambda p, a, b: ((p[0] * a - b.where(b < 5)) ** 2).sum(),
        lambda p, a, b: ((p[0] * a - 2 * a.shift()) ** 2).mean(),
    ],
    ids=["ddof", "label", "alignment", "a method", "a gap"],
)
def test_columns_give_the_value_of_the_users_own_call(loss):
    column = pd.Series([1.0, 2, 3])
    args = column, 2 * column[::-1]
    found = hp.minimize(loss, [(0, 3)], args=args, algorithm="local")
    best = scipy.optimize.minimize_scalar(lambda p: loss([p], *args), bounds=(0, 3))
    assert found.fun == loss(found.x, *args) and found.x[0] == pytest.approx(best.x, abs=1e-4)


def test_a_size_in_args_works_with_a_checkpoint_and_new_data_compile_nothing(tmp_path):
    def loss(p, y, degree):
        return jnp.sum((sum(p[1 - k] * T**k for k in range(degree + 1)) - y) ** 2)

    fit = functools.partial(hp.minimize, loss, BOX, max_evals=2000)
    found = fit(args=(LINE, 1), checkpoint=tmp_path / "fit")
    np.testing.assert_allclose(found.x, [1.5, 2], atol=1e-6)
    with compilations() as compiled:
        found = fit(args=(2 * LINE, 1))
    np.testing.assert_allclose(found.x, [3, 4], atol=1e-6)
    assert not compiled
    with pytest.raises(ValueError, match="args"):
        fit(args=(LINE, 0), checkpoint=tmp_path / "fit")


def test_the_users_own_error_is_not_hidden_by_the_ways_that_were_tried():
    with pytest.raises(KeyError, match="wrong"):
        admitted(lambda p, d: line(p, d["t"], 0) + d["wrong"], FRAME)


def test_nan_in_the_data_is_named_when_nothing_is_finite():
    y = np.where(GAPS, np.nan, LINE)
    for fun, args, place in (
        (line, (T, y), r"args\[1\]"),
        (lambda p: line(p, T, y), (), "an array that the objective uses"),
    ):
        with pytest.warns(hp.HeDEPSOWarning, match=f"NaN in the data, in {place}"):
            found = hp.minimize(fun, BOX, args=args, algorithm="de", max_evals=100)
        assert not found.success and "NaN in the data" in found.message


def test_a_study_takes_its_data_in_the_same_way(float32):
    def loss(p, t, n):
        return jnp.sum((p[:n] * (t - t[0]) - 2 * SECONDS) ** 2)

    problems = [
        hp.Problem(loss, [(0, 5)], (STAMPS, 1), name="shifted", optimum=0),
        hp.Problem(sine, [(0, 5)], (STAMPS,), name="raw"),
    ]
    study = hp.studies.Study(problems, "de", runs=2, max_evals=600, precision="float32")
    with pytest.warns(RuntimeWarning, match="de on raw.*float32 cannot hold"):
        runs = hp.studies.run(study, progress=False).runs
    assert (runs.problem == "shifted").all() and (runs.error < 1).all() and len(runs) == 2


def test_a_study_has_its_own_precision_within_a_users_mode(float32):
    problem = hp.Problem(lambda x: x[0], [(1 + 1e-12, 2)], optimum=1, name="line")
    study = hp.studies.Study(problem, "hedepso", runs=1, max_evals=200, precision="float64")
    assert hp.studies.run(study, progress=False).runs.error[0] == pytest.approx(1e-12, abs=1e-15)
    assert jnp.zeros(1).dtype == np.float32
