"""A population that shrinks inside arrays that cannot (Tanabe and Fukunaga 2014).

The live members are the first rows. So that dropped ones cost little, a step evaluates one block
of a generation's trials, and the step that brings in the last block closes the generation.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import branches, forms
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.trees import Tree, take, where
from hedepso_jax.core.types import PyTree, Whole

_BLOCKS = 8  # in the first generation, by default
_LEAST_BLOCK = 8
_TIER_RATIO = 4
_TIERS = 3  # each is compiled, so more of them would cost more than they save
_LEAST_TIER = 32


class Generation(NamedTuple):
    """`size` members are alive, and the first `done` rows of the pytree `trials` are scored."""

    size: jax.Array
    done: jax.Array
    trials: PyTree


class _HasGeneration(Protocol):
    """What `close_if_complete` reads of an algorithm's state."""

    @property
    def generation(self) -> Generation: ...
    @property
    def ledger(self) -> Ledger: ...
    @property
    def position(self) -> jax.Array: ...


Shrinking = TypeVar("Shrinking", bound=_HasGeneration)


def first_size(given: int | None, default: int, final: int) -> int:
    """The size of the first population, which must not be below that of the last."""
    size = default if given is None else given
    if final > size:
        raise ValueError(
            f"final_size is {final}, more than the first population's {size}. "
            "Lower it, or raise population_size."
        )
    return size


def block_rows(given: int | None, capacity: int) -> int:
    """The trials of one step, for a first population of `capacity`."""
    return min(given or max(-(-capacity // _BLOCKS), _LEAST_BLOCK), capacity)


def first_generation(like: PyTree, block: int) -> Generation:
    """A generation with no trial in. `like` has the form of the first population's trials."""
    capacity = len(jax.tree.leaves(like)[0])
    # The spare rows take the part of the last block that lies past the population.
    trials = jax.tree.map(lambda x: jnp.zeros((capacity + block, *x.shape[1:]), x.dtype), like)
    return Generation(jnp.asarray(capacity, jnp.int32), jnp.zeros((), jnp.int32), trials)


def next_block(generation: Generation, block: int) -> tuple[jax.Array, jax.Array]:
    """The numbers of the next trials, and which of them the generation has."""
    number = generation.done + jnp.arange(block, dtype=jnp.int32)
    return number, number < generation.size


def collect(generation: Generation, trials: PyTree, evaluated: jax.Array) -> Generation:
    """Add a block of scored trials."""
    return generation._replace(
        done=generation.done + jnp.sum(evaluated, dtype=jnp.int32),
        trials=overwrite(generation.trials, trials, generation.done),
    )


def close_if_complete(close: Callable[[int, Shrinking], Shrinking], state: Shrinking) -> Shrinking:
    """`close(rows, state)` once all trials are in or the budget is spent; until then `state`.

    `close` must reset `state.generation.done`. `rows` is a static number of rows that holds every
    live member, so that a small population is not sorted at the price of the first one.
    """

    def is_due(rows: int, state: Shrinking) -> jax.Array:
        (size, done, _), ledger = state.generation, state.ledger
        is_cut_short = (done > 0) & (ledger.spent >= ledger.search_evals)
        return ((done >= size) | is_cut_short) & (size <= rows)

    tiers = [-(-len(state.position) // _TIER_RATIO**power) for power in reversed(range(_TIERS))]
    tiers = [rows for rows in tiers[:-1] if rows >= _LEAST_TIER] + tiers[-1:]
    steps = ((partial(is_due, rows), partial(close, rows)) for rows in tiers)
    return branches.when_due(*steps, state=state)


def planned_size(first: int, final: int, ledger: Ledger) -> jax.Array:
    """The size before rounding, which falls linearly over the search's budget."""
    dtype = ledger.best.dtype
    return final + (first - final) * (
        (ledger.search_evals - ledger.spent).astype(dtype) / ledger.search_evals.astype(dtype)
    )


def head(tree: Tree, rows: int) -> Tree:
    """The first `rows` rows of every leaf."""
    return jax.tree.map(lambda leaf: leaf[:rows], tree)


def overwrite(tree: Tree, rows: Tree, start: Whole = 0) -> Tree:
    """Write `rows` over every leaf, from row `start` on. They must fit."""

    def in_place(old: jax.Array, new: jax.Array) -> jax.Array:
        return lax.dynamic_update_slice_in_dim(old, new, start, 0)

    # Under an accelerator's vmap, writing in place would be a scatter.
    def by_selection(old: jax.Array, new: jax.Array) -> jax.Array:
        if isinstance(start, int):
            return jnp.concatenate([old[:start], new, old[start + len(new) :]])
        source = jnp.arange(len(old), dtype=jnp.int32) - start
        return where((source >= 0) & (source < len(new)), take(new, source), old)

    return forms.pick(
        "scatters",
        lambda: jax.tree.map(in_place, tree, rows),
        lambda: jax.tree.map(by_selection, tree, rows),
    )


def live_diversity(position: jax.Array, size: jax.Array) -> jax.Array:
    """The mean distance of the first `size` rows from their centroid."""
    is_live = jnp.arange(len(position), dtype=jnp.int32) < size
    centroid = jnp.sum(where(is_live, position, jnp.zeros_like(position)), axis=0) / size
    return jnp.mean(jnp.linalg.norm(position - centroid, axis=1), where=is_live)
