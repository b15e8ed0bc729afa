"""Random numbers that are drawn while a function is traced, and so are frozen into it."""

import random
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling.programs import FACTS, Signature
from hedepso_jax.runner.intake import probes
from hedepso_jax.runner.job import Job
from hedepso_jax.search import fused
from hedepso_jax.search.engine import Setup

_TRACES = 8  # of a function that is known to draw, whose draws may happen to agree

_IN_FUNCTION = (
    "The objective or a constraint draws from np.random or random, or otherwise changes from call "
    "to call. JAX runs its Python once, so the search would see one frozen draw. "
    "For noise, give hp.noisy a function that draws from its key; or wrap it as "
    "hp.host(fun), to run its Python each time. If one draw is meant, pass it in args."
)


def global_state() -> tuple[object, ...]:
    """That of NumPy's and Python's shared generators."""
    state: Any = np.random.get_state(legacy=False)
    parts = jax.tree.leaves(state)
    return (*(np.asarray(part).tobytes() for part in parts), random.getstate())


def _varies(first: list[Any], has_drawn: bool, trace: Callable[[], list[Any]]) -> bool:
    """Whether the numbers of a trace differ when it is made again.

    `has_drawn` says that the first one moved the `global_state`.
    """
    for _ in range(_TRACES if has_drawn else 1):
        if has_drawn:  # a function that sets its own seed undoes this
            np.random.random(), random.random()
        before = global_state()
        if not probes.are_equal(first, trace()):
            return True
        if has_drawn and global_state() == before:  # the draw is frozen in the user's own jit
            return True
    return False


def check_functions(frozen: Problem, has_drawn: bool, freeze: Callable[[], Problem]) -> None:
    """Refuse an objective or a constraint whose trace is another one each time."""
    if _varies(probes.numbers_of(frozen), has_drawn, lambda: probes.numbers_of(freeze())):
        raise ValueError(_IN_FUNCTION)


def check_algorithm(job: Job) -> None:
    """Refuse a user's own algorithm that draws from any generator but the context's."""
    if trees.is_built_in(job.algorithm):
        return
    stand_in = trees.changed(
        job.problem,
        function=trees.Static(jnp.sum),
        data=(),
        conditions=(),
        has_aux=False,
        is_noisy=False,
    )
    plain = Job(Evaluator(stand_in), job.algorithm, job.start, None)
    flat = trees.changed(stand_in.box, layout=stand_in.box.layout.flat())
    leaves, rebuild = trees.flatten(plain.evaluated_with(problem=trees.changed(stand_in, box=flat)))

    def trace() -> list[Any]:
        def one_generation(*leaves: jax.Array) -> object:
            evaluator, algorithm, start, *_ = rebuild(leaves)
            setup = Setup.of(evaluator, algorithm)
            return fused.step(evaluator, setup, fused.begin(evaluator, setup, start))

        return list(probes.numbers_in(jax.make_jaxpr(one_generation)(*leaves)))

    def draws() -> bool:
        before = global_state()
        try:
            return _varies(trace(), global_state() != before, trace)
        except Exception:  # the search reports it, unless only the stand-in was at fault
            return False

    if FACTS.get(("draws", Signature.of(job.algorithm)), draws):
        raise ValueError(
            f"{type(job.algorithm).__name__} changes from call to call, as with np.random or "
            "random. JAX runs its Python once, so every generation and run would get the same "
            "frozen numbers. Draw from context.random instead."
        )
