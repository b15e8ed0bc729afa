"""Results made by hand, so that nothing compiles."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

import hedepso_jax as hp
from hedepso_jax.core.named import Named


def counting(*shape, start=0.0):
    return start + np.arange(math.prod(shape)).reshape(shape)


def made(*runs, cls=hp.Result, **fields):
    """A result whose leading axes are `runs`. No two runs have a number in common."""
    whole, records = counting(*runs, start=0).astype(np.int32), counting(*runs, 4)
    usual = {
        "x": Named(tau=counting(*runs, start=0.5), shift=counting(*runs, 2, start=0.25)),
        "fun": counting(*runs, start=0.125),
        "violation": np.zeros(runs),
        "nfev": whole + 100,
        "njev": whole + 10,
        "nit": whole + 1,
        "status": np.zeros(runs, np.int32),
        "history": hp.History(records.astype(np.int32), 1 / (records + 1), 0 * records, records),
    }
    return cls(**jax.tree.map(np.asarray, usual) | fields)


def assert_same(found, wanted):
    """In structure, types, shapes and bits."""
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        one, other = np.asarray(one), np.asarray(other)
        assert (one.dtype, one.shape, one.tobytes()) == (other.dtype, other.shape, other.tobytes())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Valleys:
    x: Any
    fun: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Later(hp.Result):
    """A result with optional fields, as a later release may have."""

    at_bounds: Any = None
    extras: Any = None
    valleys: Valleys | None = None
