"""What to tell the author of an algorithm that is written as if JAX did not trace it."""

import contextlib
from collections.abc import Iterator

import jax

from hedepso_jax.problem import user_code

_REMEDIES: dict[type[Exception], str] = {
    jax.errors.TracerArrayConversionError: (
        "hands a traced array to NumPy, or indexes a NumPy array with one. Write jnp for np, and "
        "draw random numbers from context.random"
    ),
    jax.errors.TracerBoolConversionError: (
        "has Python decide on a traced value. Write jnp.where(condition, a, b) for an `if`, and & "
        "or | for `and` or `or`"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "picks rows by a traced mask, but shapes must be fixed. Write hp.where(mask, new, old)"
    ),
    **dict.fromkeys(
        (jax.errors.TracerIntegerConversionError, jax.errors.ConcretizationTypeError),
        "needs a plain number, but has a traced one. Use jnp in place of float, int, math or a "
        "list, and annotate a setting that is a size as `int`",
    ),
}
_ASSIGNS = "assigns to a part of a JAX array, which cannot change. Write x = x.at[i].set(value)"


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Name the user's line and the remedy, for the usual errors in an algorithm's methods."""
    try:
        yield
    except (TypeError, IndexError) as error:
        remedy = _ASSIGNS if "arrays are immutable" in str(error) else _REMEDIES.get(type(error))
        line = user_code.last_own_frame(error)
        if remedy is None or line is None:
            raise
        raise TypeError(
            f"Line {line.lineno} of {line.filename}, `{line.line}`, {remedy}. JAX traces "
            f"{line.name} once, with stand-ins for the arrays. An optimiser in plain NumPy can "
            "enter a study as a function of (fun, bounds, max_evals, seed)."
        ) from error
