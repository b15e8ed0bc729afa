"""Branches that runs take together when they go side by side under `vmap`.

There a `cond` computes both its sides, unless its flag is one for all runs.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from hedepso_jax.core import forms, trees
from hedepso_jax.core.trees import Tree


@custom_vmap
def count(flags: jax.Array) -> jax.Array:
    """For each flag, the number of runs that have it set. Outside `vmap` there is one run."""
    return flags.astype(jnp.int32)


@count.def_vmap
def _count_all(runs: int, is_batched: Sequence[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return count(jnp.sum(flags, axis=0, dtype=jnp.int32)), False  # again, for an outer vmap


@custom_vmap
def least(value: jax.Array) -> jax.Array:
    """The least value that any run has."""
    return value


@least.def_vmap
def _least_of_all(
    runs: int, is_batched: Sequence[bool], values: jax.Array
) -> tuple[jax.Array, bool]:
    return least(values.min(axis=0)), False


Step = tuple[Callable[[Tree], jax.Array], Callable[[Tree], Tree]]


def _as_loops(steps: Sequence[Step[Tree]], state: Tree) -> Tree:
    # Unlike a `cond`, a loop does not copy the state when it has nothing to do.
    for is_due, body in steps:
        state = lax.while_loop(is_due, body, state)
    return state


def _masked(step: Step[Tree], state: Tree) -> Tree:
    is_due, body = step
    return trees.where(is_due(state), body(state), state)


def when_any(flag: jax.Array, body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`body(state)` in all runs if any has the flag. It must leave the others as they are."""
    return lax.cond(count(flag) > 0, body, lambda same: same, state)


def when_due(*steps: Step[Tree], state: Tree) -> Tree:
    """`body(state)` for the first (is_due, body) that is due, or else `state`.

    After a body, none may be due. As for `forms.pick`, it may be traced twice.
    """

    def as_branches(state: Tree) -> Tree:
        for step in steps:
            state = when_any(step[0](state), functools.partial(_masked, step), state)
        return state

    return forms.pick("loops", lambda state: _as_loops(steps, state), as_branches, state)


def when_due_and_cheap(step: Step[Tree], state: Tree) -> Tree:
    """The same, for a body that costs an accelerator less than a wait would."""
    return forms.pick(
        "loops", lambda state: _as_loops([step], state), lambda state: _masked(step, state), state
    )
