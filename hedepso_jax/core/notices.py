"""The package's warnings."""

import contextlib
import inspect
import os
import warnings
from pathlib import Path

import jax

# Decorators, context managers and JAX's transformations stand between the user and this package.
_NOT_THE_USERS = (
    str(Path(__file__).parents[1]) + os.sep,
    str(Path(jax.__file__).parent) + os.sep,
    contextlib.__file__,
)


class HeDEPSOWarning(UserWarning):
    """The search goes on, but something needs your attention. The message names the remedy.

    Example:
        >>> import warnings
        >>> import hedepso_jax as hp
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", hp.HeDEPSOWarning)  # stop at the first one
        ...     result = hp.minimize(lambda x: x[0] ** 2, [(-1, 1)])
    """


def warn(message: str) -> None:
    """Warn at the user's own line: the nearest caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HeDEPSOWarning, stacklevel=level)
