"""`minimize` as a method of SciPy's own, and so of the libraries that call that."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hedepso_jax.problem.host import host
from hedepso_jax.runner.minimize import minimize


def _on_host(constraint: Any) -> Any:
    if isinstance(constraint, list | tuple):
        return [_on_host(each) for each in constraint]
    if isinstance(constraint, Mapping):
        return {**constraint, "fun": host(constraint["fun"])}
    if hasattr(constraint, "fun"):
        constraint = copy.copy(constraint)
        constraint.fun = host(constraint.fun)
    return constraint


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[[np.ndarray], Any] | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> Any:
    """A global search, as the `method` of `scipy.optimize.minimize`.

    The functions are called on NumPy arrays, as `host` functions. For those that are written with
    JAX, `minimize` itself is far quicker.

    Args:
        fun, x0, args, bounds, constraints: as in SciPy.
        callback: `callback(x)`, as often as that of `minimize`.
        maxfev: the budget.
        maxiter, jac, hess, hessp: these are ignored.
        **options: any keyword of `minimize`, such as `seed`, from SciPy's `options`.

    Returns:
        SciPy's `OptimizeResult`.

    Example:
        >>> import hedepso_jax as hp
        >>> from scipy.optimize import minimize
        >>> wells = lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4
        >>> found = minimize(wells, [1], bounds=[(-2, 2)], method=hp.scipy_method)
        >>> round(float(found.x[0]), 2)
        -1.03
    """
    from scipy.optimize import Bounds, OptimizeResult  # which is slow to import

    if isinstance(bounds, Bounds):  # one number may stand for every variable
        bounds = Bounds(*(np.broadcast_to(side, len(x0)) for side in (bounds.lb, bounds.ub)))
    elif bounds is not None:
        pairs = np.array(bounds, float)  # in which None is NaN
        bounds = Bounds(*np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T)
    if callback is not None:
        options["callback"] = lambda result: callback(result.x)
    x0 = x0 if bounds is None else np.clip(x0, bounds.lb, bounds.ub)
    options = {"max_evals": maxfev, "constraints": _on_host(constraints)} | options
    found = minimize(host(fun), bounds, args=args, x0=x0, **options)
    return OptimizeResult(
        x=found.x,
        fun=float(found.fun),
        success=bool(found.success),
        status=int(not found.success),
        message=found.message,
        nfev=int(found.nfev),
        nit=int(found.nit),
        maxcv=float(found.violation),
    )
