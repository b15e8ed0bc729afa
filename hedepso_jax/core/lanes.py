"""Runs that go side by side under `vmap`, each in a lane, and the branches that they take together.

There a `cond` computes both its sides, unless its flag is one for all lanes.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from hedepso_jax.core import forms, trees
from hedepso_jax.core.trees import Tree


@custom_vmap
def count(flags: jax.Array) -> jax.Array:
    """For each flag, the number of lanes that have it set. Outside `vmap` there is one lane."""
    return flags.astype(jnp.int32)


@count.def_vmap
def _count_all(lanes: int, is_batched: Sequence[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return count(jnp.sum(flags, axis=0, dtype=jnp.int32)), False  # again, for an outer vmap


Step = tuple[Callable[[Tree], jax.Array], Callable[[Tree], Tree]]


def _as_loops(steps: Sequence[Step[Tree]], state: Tree) -> Tree:
    # Unlike a `cond`, a loop does not copy the state when it has nothing to do.
    for is_due, body in steps:
        state = lax.while_loop(is_due, body, state)
    return state


def _masked(step: Step[Tree], state: Tree) -> Tree:
    is_due, body = step
    return trees.where(is_due(state), body(state), state)


def when_due(*steps: Step[Tree], state: Tree) -> Tree:
    """`body(state)` for the first (is_due, body) that is due, or else `state`.

    After a body, none may be due. A later step must be able to stand in for an earlier one: side
    by side, the last that any lane needs serves them all, at the price of one wait.
    """

    def together(state: Tree) -> Tree:
        needed = jnp.zeros((), jnp.int32)
        for number, (is_due, _) in reversed(list(enumerate(steps, 1))):
            needed = jnp.where(is_due(state), number, needed)
        numbers = jnp.arange(len(steps) + 1, dtype=jnp.int32)
        last = jnp.max(numbers * (count(needed == numbers) > 0))
        branches = [lambda state, step=step: _masked(step, state) for step in steps]
        return lax.switch(last, [lambda same: same, *branches], state)

    return forms.pick("loops", lambda state: _as_loops(steps, state), together, state)


def when_due_and_cheap(step: Step[Tree], state: Tree) -> Tree:
    """The same, for a body that costs an accelerator less than a wait would."""
    return forms.pick(
        "loops", lambda state: _as_loops([step], state), lambda state: _masked(step, state), state
    )
