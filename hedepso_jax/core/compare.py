"""How two candidates compare: the one rule that every algorithm uses.

It is the ε-constraint rule of Takahama and Sakai (Lin et al. 2023, Eq. 16). Violations of at most
ε count as none; the lower violation wins, and the lower value settles a tie. Without constraints
only values are left. NaN is worse than any number.

A point whose value is NaN or +inf comes after all others, even if it is feasible. Among such points
the lower violation wins whatever ε is, which leads a search to where the objective is defined.
"""

from types import EllipsisType

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import forms, kernels, trees
from hedepso_jax.core.types import Flag, Real, Whole

_Index = Whole | slice | EllipsisType | None


@trees.record
class Score:
    """The values of some points, and how far each breaks the constraints.

    Indexing a score indexes both of its arrays.

    Attributes:
        value: the objective at each point. NaN is worse than any number.
        violation: the sum of the amounts by which each point breaks the constraints, or None for
            a problem without constraints.

    Example:
        >>> import hedepso_jax as hp
        >>> import jax.numpy as jnp
        >>> score = hp.Score(value=jnp.array([3.0, 1.0]), violation=jnp.array([0.0, 0.5]))
        >>> float(score[1].value), float(score[1].violation)
        (1.0, 0.5)
    """

    value: jax.Array
    violation: jax.Array | None = None

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> "Score":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def masked(self, keep: jax.Array) -> "Score":
        """The same scores where `keep` holds, and the worst possible score elsewhere."""
        violation = None if self.violation is None else trees.where(keep, self.violation, jnp.inf)
        return Score(value=trees.where(keep, self.value, jnp.nan), violation=violation)


def ordinal(number: jax.Array) -> jax.Array:
    """Integers in the order of the floats, with NaN last. They also compare faster."""
    if number.dtype == jnp.float64:
        return forms.pick("reads 64 bits", _ordinal_of_bits, _ordinal_of_halves, number)
    return _ordinal_of_bits(number)


def _ordinal_of_halves(number: jax.Array) -> jax.Array:
    """That of the two float32 numbers whose sum is a TPU's float64."""
    high = lax.optimization_barrier(number.astype(jnp.float32))  # or XLA may skip the rounding
    low = jnp.where(jnp.isfinite(high), number - high.astype(number.dtype), 0).astype(jnp.float32)
    upper, lower = (_ordinal_of_bits(half).astype(jnp.int64) for half in (high, low))
    return jnp.where(jnp.isnan(number), jnp.iinfo(jnp.int64).max, (upper << 32) + lower)


def _ordinal_of_bits(number: jax.Array) -> jax.Array:
    kind = jnp.dtype(f"int{8 * number.dtype.itemsize}")
    bits, largest = lax.bitcast_convert_type(number, kind), jnp.iinfo(kind).max
    return jnp.where(jnp.isnan(number), largest, jnp.where(bits < 0, -(bits & largest), bits))


def _keys(score: Score, epsilon: Real) -> tuple[jax.Array, ...]:
    """Integers whose dictionary order is the rule."""
    if score.violation is None:
        return (ordinal(score.value),)
    is_usable = score.value < jnp.inf
    excess = ordinal(jnp.where(is_usable & (score.violation <= epsilon), 0, score.violation))
    # No violation is negative, which leaves the negative integers for the usable points.
    return jnp.where(is_usable, excess - jnp.iinfo(excess.dtype).max, excess), ordinal(score.value)


def _precedes(
    first: tuple[jax.Array, ...], second: tuple[jax.Array, ...], on_a_tie: Flag = False
) -> jax.Array:
    """Dictionary order, found as a subtraction's borrow is: from the last key to the first."""
    borrow = jnp.asarray(on_a_tie)
    for one, other in zip(reversed(first), reversed(second), strict=True):
        borrow = one - borrow.astype(one.dtype) < other
    return borrow


def better(first: Score, second: Score, epsilon: Real = 0.0) -> jax.Array:
    """Whether `first` strictly beats `second`, element by element."""
    if first.violation is None:  # this compiles much sooner than the keys do
        return jnp.logical_not(first.value >= second.value) & (first.value == first.value)
    return _precedes(_keys(first, epsilon), _keys(second, epsilon))


def better_of(score: Score, first: jax.Array, second: jax.Array, epsilon: Real = 0.0) -> jax.Array:
    """For each two indices into `score`, the one with the better score; `first` on a tie."""
    keys = _keys(score, epsilon)
    return jnp.where(_precedes(trees.take(keys, second), trees.take(keys, first)), second, first)


def best_index(score: Score, epsilon: Real = 0.0) -> jax.Array:
    """The index of the best score along the last axis; the lowest one on a tie."""
    *excess, value = _keys(score, epsilon)
    if excess:
        # Even a NaN among the least violating must come before the others.
        last, is_least = jnp.iinfo(value.dtype).max, excess[0] == excess[0].min(-1, keepdims=True)
        value = jnp.where(is_least, jnp.minimum(value, last - 1), last)
    return lax.argmin(value, value.ndim - 1, jnp.int32)


def rank(score: Score, epsilon: Real = 0.0) -> jax.Array:
    """The place of each score, from 0 for the best. Ties go by index, so places are distinct."""
    size = len(score.value)
    if size > trees.PAIRWISE_LIMIT:
        return invert(order(score, epsilon))
    keys, index = _keys(score, epsilon), jnp.arange(size, dtype=jnp.int32)
    ahead = _precedes(tuple(key[:, None] for key in keys), keys, index[:, None] < index)
    return kernels.sum_rows(ahead.astype(jnp.int32))


def order(score: Score, epsilon: Real = 0.0) -> jax.Array:
    """The indices of the scores from best to worst."""
    size = len(score.value)
    if size <= trees.PAIRWISE_LIMIT:
        return invert(rank(score, epsilon))
    keys = _keys(score, epsilon)
    if len(keys) == 1 and keys[0].dtype == jnp.int64:
        return forms.pick("loops", _order_in_two_passes, _order_in_one_pass, *keys)
    return _order_in_one_pass(*keys)


def _order_in_one_pass(*keys: jax.Array) -> jax.Array:
    return lax.sort((*keys, jnp.arange(len(keys[0]), dtype=jnp.int32)), num_keys=len(keys))[-1]


def _order_in_two_passes(key: jax.Array) -> jax.Array:
    """A radix sort by the low bits and then the high ones, with each index packed into its key.

    On a CPU, XLA sorts a lone array of integers five times faster than one with a companion.
    """
    bits = (len(key) - 1).bit_length()
    mask, index = 2**bits - 1, jnp.arange(len(key), dtype=key.dtype)
    first = lax.sort((key & mask) << bits | index, is_stable=False) & mask
    second = lax.sort(trees.take(key, first) & ~mask | index, is_stable=False) & mask
    return trees.take(first, second).astype(jnp.int32)


def invert(permutation: jax.Array) -> jax.Array:
    """The inverse of a permutation: ranks from an order, or an order from ranks."""
    index = jnp.arange(len(permutation), dtype=jnp.int32)
    return trees.put(index, permutation, index)


def holders(ranks: jax.Array, wanted: jax.Array) -> jax.Array:
    """The index that holds each of the `wanted` ranks, and any index for one that none holds."""
    if len(ranks) > trees.PAIRWISE_LIMIT:
        return trees.take(invert(ranks), wanted)
    index = jnp.arange(len(ranks), dtype=jnp.int32)
    return kernels.sum_rows((ranks[:, None] == wanted) * index[:, None])


def best_and_middle(score: Score, count: Whole) -> tuple[Score, Score]:
    """The best and the median of the first `count` scores."""
    ranks = rank(score.masked(jnp.arange(len(score.value)) < count))
    found = trees.take(score, holders(ranks, jnp.array([0, count // 2], jnp.int32)))
    return found[0], found[1]


def is_feasible(score: Score) -> Flag:
    """Whether no constraint is broken, element by element."""
    return True if score.violation is None else score.violation == 0
