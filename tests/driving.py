"""Ways into the engine for tests that start in its middle."""

import contextlib

import numpy as np
import pytest

from hedepso_jax.core import forms
from hedepso_jax.core.ledger import open_ledger
from hedepso_jax.core.random import Random
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.runner.devices import placement
from hedepso_jax.search import engine, fused


def polish_from(polish, problem, start, max_evals, target=np.nan):
    """The last state of a polish that begins at `start`."""
    evaluator = Evaluator(problem)
    setup = engine.Setup.of(evaluator, polish)
    ledger = open_ledger(start, max_evals, 0, target, bool(problem.conditions))
    first = engine.follow(setup, ledger)
    return fused.advance(evaluator, setup, range(len(setup.stages)), first, 10**9, 10**9)[0]


def context_of(algorithm, problem, state):
    """The context of a state's next phase, with that phase's random numbers."""
    setup = engine.Setup.of(Evaluator(problem), algorithm)
    return engine._context(setup, state, Random(state.key, state.tick))


@contextlib.contextmanager
def as_on(platform):
    """Take the paths and the forms of this kind of device."""
    with pytest.MonkeyPatch.context() as patch, forms.tracing_for(platform):
        patch.setattr(placement, "vectorises", lambda device: platform != "cpu")
        yield
