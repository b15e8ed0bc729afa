"""Results as tables. pandas is imported only when one is made."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hedepso_jax.core import checks, named, result_text
from hedepso_jax.core.types import PyTree

if TYPE_CHECKING:
    import pandas as pd


def columns(tree: PyTree, axes: int) -> dict[str, np.ndarray]:
    """Each variable by its name, as in "size" or "w[0, 1]", with the first `axes` made one."""
    if checks.is_traced(tree):
        raise TypeError("A result has no values inside jit or vmap. Make its table outside them.")
    found = {}
    for path, leaf in named.leaves_as_written(tree):
        name, array = result_text.name_of(path) or "x", np.asarray(leaf)
        for index in np.ndindex(array.shape[axes:]):
            found[name + (str(list(index)) if index else "")] = array[..., *index].ravel()
    return found


def of_runs(
    shape: tuple[int, ...], variables: Mapping[str, Any], figures: Mapping[str, Any]
) -> "pd.DataFrame":
    """A row for each run. A variable keeps its name, so a figure of the same name gets a prefix."""
    import pandas as pd

    others = {"result." * (name in variables) + name: np.ravel(a) for name, a in figures.items()}
    index = None
    if len(shape) == 2:
        index = pd.MultiIndex.from_product(map(range, shape), names=["row", "run"])
    return pd.DataFrame({**variables, **others}, index=index)
