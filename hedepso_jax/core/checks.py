"""Checks of user input, with errors that name the cause and the remedy."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from hedepso_jax.core.types import Array, PyTree

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

_FROM_SCIPY = {
    "maxiter": "max_evals, which counts evaluations",
    "atol": "tol, which is absolute for values below 1",
    "popsize": "algorithm=hp.HeDEPSO(population_size=...)",
    "mutation": "algorithm=hp.HeDEPSO(scale_factor=...)",
    "recombination": "algorithm=hp.HeDEPSO(crossover_rate=...)",
    "polish": "algorithm=hp.HeDEPSO(polish=...)",
    "strategy": "algorithm",
    "rng": "seed",
    "disp": "progress",
    "workers": "hp.use_all_cores() with runs or spread='population'; for a host function, "
    "hp.host(fun, vectorized=True) with a pool of your own inside it",
    "vectorized": "hp.host(fun, vectorized=True). A JAX objective is vectorised for you",
    "updating": "nothing: a whole population is updated at once",
    "init": "x0, which may hold several points",
    "method": "algorithm",
    "jac": "nothing: gradients come from autodiff, or else from finite differences",
    "maxfun": "max_evals",
    "maxfev": "max_evals",
}

MASKED = (
    "JAX knows no masks, so the values under the mask of a masked array would be used as data. "
    "Leave those points out, as in keep = ~np.ma.getmaskarray(y) and then t[keep], y.data[keep]; "
    "or pass y.filled(0) and use keep as weights."
)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a placeholder of `jit`, `vmap` or `grad`, whose value is unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_inside_jit() -> bool:
    """Whether the caller is being traced to be compiled, where even a constant is traced."""
    return is_traced(jax.device_put(np.int32(0)))


def float_type() -> np.dtype:
    """The working precision, which follows JAX's mode."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_array(value: object, dtype: DTypeLike) -> Array:
    """Convert on the host where possible, since each eager JAX operation compiles."""
    if is_traced(value):
        return jax.numpy.asarray(value, dtype)
    return np.asarray(unmasked(value), dtype)


def unmasked(value: Any) -> np.ndarray:
    """`np.asarray`, with NaN for each masked entry, where that would give what the mask hides."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, value.data)
    if isinstance(value, list | tuple) and any(map(np.ma.is_masked, jax.tree.leaves(value))):
        return np.array([unmasked(item) for item in value])
    return np.asarray(value)


def unknown(name: object, options: Iterable[str], what: str) -> str:
    """The message for a name that is not among `options`."""
    options = list(options)
    nearest = difflib.get_close_matches(str(name).lower(), options, n=3, cutoff=0.6)
    if nearest:
        return f"Unknown {what} {name!r}. Did you mean {' or '.join(map(repr, nearest))}?"
    more = ", ..." if len(options) > 30 else ""
    return f"Unknown {what} {name!r}. Choose from: {', '.join(options[:30])}{more}."


def choose(name: object, options: Iterable[str], what: str) -> str:
    """Return the option that `name` spells, in any letter case."""
    options = list(options)
    for option in options:
        if isinstance(name, str) and name.strip().lower() == option.lower():
            return option
    raise ValueError(unknown(name, options, what))


def whole(value: object, name: str, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int. 1e5 is a whole number; 2.5 and True are not."""
    if is_traced(value):
        raise TypeError(f"{name} must be a plain number, not a traced one; make it static.")
    number: Any = value
    if getattr(number, "shape", None) == () and not np.ma.is_masked(number):
        number = number.item()
    is_real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not is_real or not -math.inf < number < math.inf or number != int(number):
        raise ValueError(f"{name} must be a whole number, but is {value!r}.")
    if number < least:
        raise ValueError(f"{name} must be at least {least:,}, but is {int(number):,}.")
    if number > most:
        raise ValueError(f"{name} must be at most {most:,}, but is {int(number):,}.")
    return int(number)


def within(value: Any, name: str, least: float = -math.inf, most: float = math.inf) -> float:
    """Return a real number in [least, most] as a float. A traced one passes unchecked."""
    if is_traced(value):
        return value
    if np.ndim(value) != 0 or np.ma.is_masked(value) or np.asarray(value).dtype.kind not in "iuf":
        raise ValueError(f"{name} must be one real number, but is {value!r}.")
    if not least <= value <= most:
        raise ValueError(f"{name} must lie in [{least:g}, {most:g}], but is {value}.")
    return float(value)


def explaining_keywords(
    function: Callable[Parameters, Returned],
    also: Callable[..., object] | None = None,
    hints: dict[str, str] | None = None,
) -> Callable[Parameters, Returned]:
    """Make a misspelt keyword's error name the nearest valid ones.

    The function may pass keywords on to `also`. `hints` are for further names of other libraries.
    """
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    names += list(inspect.signature(also).parameters)[1:] if also else []

    @functools.wraps(function)
    def checked(*positional: Parameters.args, **keywords: Parameters.kwargs) -> Returned:
        for name in keywords:
            if name in _FROM_SCIPY:
                raise TypeError(f"{name} is SciPy's argument. Here, use {_FROM_SCIPY[name]}.")
            if name == "maximize":
                raise TypeError("To maximise, return minus the value, and negate result.fun.")
            if hints and name in hints:
                raise TypeError(f"{name} is another library's argument. Here, use {hints[name]}.")
            if name not in names:
                raise TypeError(unknown(name, names, "argument"))
        return function(*positional, **keywords)

    return checked
