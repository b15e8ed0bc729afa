"""A suite's arrays, in the precision that is in force."""

from collections.abc import Iterable

import numpy as np
from jax import Array

from hedepso_jax.core import checks


def in_precision(arrays: Iterable[Array | np.ndarray]) -> list[Array | np.ndarray]:
    """Copies, since JAX 0.10 remembers how it converted an array after the precision changes."""
    dtype = checks.float_type()
    return [np.array(array, dtype) if isinstance(array, np.ndarray) else array for array in arrays]
