"""What a fit holds beyond any result, apart from how it is printed and plotted."""

import dataclasses
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.result_fields import ResultFields
from hedepso_jax.core.types import PyTree
from hedepso_jax.fitting import doubts


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitFields(ResultFields):
    """A base of `Fit`, which describes these fields."""

    stderr: PyTree = None
    covariance: jax.Array | None = None
    undetermined: PyTree = None
    stepwise: PyTree = None
    lopsided: PyTree = None
    reduced_chi2: jax.Array | None = None
    dof: jax.Array | None = None
    aic: jax.Array | None = None
    bic: jax.Array | None = None
    rivals: jax.Array | None = None
    doubts: jax.Array | None = None  # internal: the flags that `doubt` puts in words

    @property
    def in_doubt(self) -> jax.Array:
        """Whether there is a reason not to trust the answer or its errors."""
        return ~self.success if self.doubts is None else self.doubts != 0

    @property
    def doubt(self) -> Any:
        """Those reasons in words, or "". For several fits it is an array of strings."""
        codes = np.asarray(self.in_doubt if self.doubts is None else self.doubts, int)
        return np.frompyfunc(doubts.in_words, 1, 1)(codes)

    @property
    def correlation(self) -> Any:
        """`covariance`, with each parameter in units of its error."""
        if self.covariance is None:
            return None
        numpy = trees.numpy_for(self)
        errors = numpy.sqrt(numpy.diagonal(numpy.asarray(self.covariance), 0, -2, -1))
        with np.errstate(all="ignore"):
            return numpy.asarray(self.covariance) / errors[..., None] / errors[..., None, :]
