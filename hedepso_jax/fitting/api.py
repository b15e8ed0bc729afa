"""The front doors of fitting."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hedepso_jax.algorithms.auto.algorithm import Auto
from hedepso_jax.algorithms.registry import as_algorithm
from hedepso_jax.core import checks, flags, trees
from hedepso_jax.core.types import PyTree, Real
from hedepso_jax.fitting import data, misfit, probing
from hedepso_jax.fitting.appraisal import Appraiser
from hedepso_jax.fitting.result import Fit
from hedepso_jax.fitting.source import Source
from hedepso_jax.problem import losses
from hedepso_jax.problem.bounds import Bounds, as_box
from hedepso_jax.problem.noisy import Noisy
from hedepso_jax.problem.problem import Problem, Sequel
from hedepso_jax.runner.job import as_problem
from hedepso_jax.runner.minimize import minimize

_MINIMA = 5
_FROM_OTHERS = {
    "p0": "x0, though no guess is needed",
    "max_nfev": "max_evals",
    "xtol": "tol",
    "ftol": "tol",
    "gtol": "tol",
    "x_scale": "nothing: the bounds give the scales",
    "weights": "sigma=1 / weights",
    "scale_covar": "absolute_sigma, which is its opposite",
    "check_finite": "nan_policy",
}
_explaining_keywords = functools.partial(
    checks.explaining_keywords, also=minimize, hints=_FROM_OTHERS
)


def _problem(
    function: Callable[..., Any], bounds: Bounds | None, args: PyTree, options: dict[str, Any]
) -> Problem:
    """Takes what belongs to the problem out of `options`."""
    bounds = as_box(bounds, is_for_fit=True) if bounds is not None else None
    constraints, integrality = options.pop("constraints", None), options.pop("integrality", None)
    has_aux = options.pop("has_aux", False)
    return as_problem(function, bounds, args, constraints, integrality, options.get("x0"), has_aux)


def _check_function(function: object, name: str) -> None:
    if isinstance(function, Noisy):
        raise TypeError(
            f"The {name} of a fit must be the same at every call. Average over fixed keys, or use "
            "hp.minimize."
        )
    if not callable(function) or isinstance(function, Problem):
        raise TypeError(f"The {name} must be a function, but is {function!r}.")


def _loss(name: str, scale: Real, *others: str) -> losses.Loss:
    scale = checks.within(scale, "f_scale", 0, 1e30)
    if not checks.is_traced(scale) and scale == 0:
        raise ValueError("f_scale must be above 0. It is the size of the largest usual residual.")
    return losses.Loss(checks.choose(name, (*losses.NAMES, *others), "loss"), scale)


def _solve(
    problem: Problem,
    model: Callable[..., Any] | None,
    is_absolute: bool,
    measured: data.Data | None,
    options: dict[str, Any],
) -> Fit:
    if is_absolute not in (True, False):
        raise ValueError(f"absolute_sigma must be True or False, but is {is_absolute!r}.")
    options["algorithm"] = algorithm = as_algorithm(options.get("algorithm", "auto"))
    if isinstance(algorithm, Auto) and options.get("minima") is None:
        options["minima"] = algorithm.minima or _MINIMA
    problem, appraisers = problem.with_sized_residuals(), []

    def prepare(*given: Any) -> Appraiser:
        appraisers.append(Appraiser(*given, is_absolute=bool(is_absolute), measured=measured))
        return appraisers[-1]

    sequel = Sequel(prepare, probing.most_evaluations(problem))
    found = minimize(trees.changed(problem, sequel=sequel), **options)
    assert isinstance(found, Fit)
    if checks.is_traced(found):
        return found
    shape, count = found.fun.shape, len(problem.table[0]) if problem.table else 1
    rows = np.arange(math.prod(shape)).reshape(shape) // (math.prod(shape) // count)
    return found._from(Source(problem, rows, model, bool(is_absolute), appraisers[-1].is_cheap))


@_explaining_keywords
@flags.turned_off()
def least_squares(
    residuals: Callable[..., Any],
    bounds: Bounds | None = None,
    args: PyTree = (),
    loss: str = "linear",
    *,
    f_scale: Real = 1.0,
    absolute_sigma: bool = False,
    **options: Any,
) -> Fit:
    """Find the global minimum of a sum of squares, with the errors of the answer.

    Args:
        residuals: `residuals(x, *args)`, an array or a pytree of arrays, real or complex. It may be
            wrapped in `host`.
        bounds: as for `minimize`.
        args: data for `residuals`. `each` marks data with a row for each of many problems.
        loss: "linear", or a loss that outliers sway less: "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: the size of residual at which such a loss sets in.
        absolute_sigma: whether the residuals are known to have a standard deviation of 1.
            Otherwise the errors are scaled to how widely they scatter.
        **options: any keyword of `minimize`. The default algorithm is "auto".

    Returns:
        A `Fit`. Its `fun` is the sum of squares, which is twice SciPy's `cost`.

    Example:
        >>> import hedepso_jax as hp
        >>> import jax.numpy as jnp
        >>> found = hp.least_squares(lambda x, y: x[0] - y, [(0, 9)], args=(jnp.arange(5.0),))
        >>> print(f"{found.x[0]:.2f} ± {found.stderr[0]:.2f}")
        2.00 ± 0.71
    """
    _check_function(residuals, "residuals")
    problem = trees.changed(_problem(residuals, bounds, args, options), loss=_loss(loss, f_scale))
    return _solve(problem, None, absolute_sigma, None, options)


@_explaining_keywords
@flags.turned_off()
def maximum_likelihood(
    negative_log_likelihood: Callable[..., Any],
    bounds: Bounds | None = None,
    args: PyTree = (),
    **options: Any,
) -> Fit:
    """Find the global maximum of a likelihood, with errors from its Hessian.

    Args:
        negative_log_likelihood: `negative_log_likelihood(x, *args)`, one number, without a factor
            of 2. It may be wrapped in `host`.
        bounds: as for `minimize`.
        args: its data. `each` marks data with a row for each of many problems.
        **options: any keyword of `minimize`. The default algorithm is "auto".

    Returns:
        A `Fit`, whose `fun` is the negative log-likelihood. The number of samples is not known, so
        `dof`, `reduced_chi2` and `bic` are None.

    Example:
        >>> import hedepso_jax as hp
        >>> import jax.numpy as jnp
        >>> waits = jnp.array([0.5, 1.0, 2.5, 4.0])
        >>> surprise = lambda p: jnp.sum(jnp.log(p["mean"]) + waits / p["mean"])
        >>> found = hp.maximum_likelihood(surprise, {"mean": (0.1, 99)})
        >>> print(f"{found.x['mean']:.2f} ± {found.stderr['mean']:.2f}")
        2.00 ± 1.00
    """
    _check_function(negative_log_likelihood, "likelihood")
    problem = _problem(negative_log_likelihood, bounds, args, options)
    return _solve(problem, None, True, None, options)


@_explaining_keywords
@flags.turned_off()
def fit(
    model: Callable[..., Any],
    x: PyTree,
    y: PyTree,
    bounds: Bounds | None = None,
    sigma: PyTree = None,
    *,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    loss: str = "linear",
    f_scale: Real = 1.0,
    args: PyTree = (),
    **options: Any,
) -> Fit:
    """Fit a model to data, with no starting guess.

    Args:
        model: `model(params, x, *args)`, in the shape of `y`. It may be wrapped in `host`.
        x: the predictor; or several, in a tuple, a dict or a table.
        y: the data, real or complex: an array, a list, a column, or a dict of them. `each` marks
            a row for each of many fits, here and in `x`, `sigma` and `args`.
        bounds: those of the parameters, as for `minimize`. `params` has their structure.
        sigma: the standard deviation of `y`: one number, or one for each value; or the covariance
            matrix of a vector `y`.
        absolute_sigma: whether `sigma` is known in the units of `y`. Otherwise only its ratios
            count, and the errors are scaled to how widely the residuals scatter.
        nan_policy: "raise" refuses values that are NaN, infinite or masked, and "omit" leaves
            those points out.
        loss: "linear"; "poisson", for counts, which need no `sigma`; or a loss that outliers sway
            less: "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: the size of residual, in units of `sigma`, at which one of those four sets in.
        args: further data for `model`, and for constraints that take them.
        **options: any keyword of `minimize`. The default algorithm is "auto".

    Returns:
        A `Fit`. Its `fun` is the sum of ((model - y)/sigma)², or the Poisson deviance.

    Example:
        >>> import hedepso_jax as hp
        >>> line = lambda p, t: p["slope"] * t
        >>> found = hp.fit(line, [1, 2, 3, 4], [2.1, 3.9, 6.2, 7.8], {"slope": (0, 9)})
        >>> print(f"{found.x['slope']:.2f} ± {found.stderr['slope']:.2f}")
        1.99 ± 0.03
    """
    _check_function(model, "model")
    chosen, are_counts = _loss(loss, f_scale, losses.POISSON), loss == losses.POISSON
    measured = data.read(x, y, None if are_counts else sigma, nan_policy)
    if are_counts:
        data.check_counts(measured, sigma)
    args = tuple(args) if type(args) in (tuple, list) else (args,)
    constraints = options.pop("constraints", None)
    function = misfit.of_model(model, options.get("has_aux", False), len(args), are_counts)
    problem = _problem(function, bounds, (*misfit.arguments(measured), *args), options)
    if problem.is_host:
        chosen = trees.changed(chosen, size=misfit.count(measured) * (1 + are_counts))
    conditions = misfit.conditions(problem, constraints, args)
    problem = trees.changed(problem, loss=chosen, conditions=conditions)
    return _solve(problem, model, are_counts or absolute_sigma, measured, options)
