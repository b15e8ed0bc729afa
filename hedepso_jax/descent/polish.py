"""Polishes: local searches that end a run, with a share of its budget."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.settings import Settings, setting
from hedepso_jax.core.types import Array, Whole
from hedepso_jax.descent import drive, sqp
from hedepso_jax.descent.base import Startable
from hedepso_jax.descent.lbfgs import LimitedMemory
from hedepso_jax.descent.vigilance import Verdict, Vigilant
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import GradientMode
from hedepso_jax.problem.space import Space

Polishing: TypeAlias = drive.Progress[Any]  # each kind of polish has its own walk


class Polish(Settings):
    """A local search from the best point of a run.

    With constraints, every polish is sequential quadratic programming, up to 128 variables and
    1,024 constraints.

    Args:
        evals_per_dim: the evaluations that are kept for it, for each variable.
        max_share: the most of the run's budget that is kept for it.
        gradient: "reverse" or "forward" autodiff, "finite" differences, or "auto" for the first
            of these that the objective supports.
    """

    evals_per_dim: float = setting(100.0, 0, math.inf)
    max_share: float = setting(0.2, 0, 1)
    gradient: str = setting("auto", options=("auto", "reverse", "forward", "finite"))

    def reserve(self, space: Space, max_evals: Whole) -> jax.Array:
        """The evaluations that the search leaves unspent; none if no variable is continuous."""
        wanted = self.allowance(space.dim, max_evals, jnp.minimum)
        return jnp.where(space.is_continuous().any(), jnp.round(wanted), 0).astype(jnp.int32)

    def allowance(self, dim: int, max_evals: Whole, least: Callable[..., Any] = min) -> Any:
        """Its share of the budget. A traced budget needs `jnp.minimum` as `least`."""
        return least(self.evals_per_dim * dim, self.max_share * max_evals)

    def batch_size(self, dim: int) -> int:
        """The points that it evaluates together."""
        return 1

    def for_budget(self, dim: int, max_evals: int) -> "Polish":
        """The polish to use when the budget is known beforehand."""
        return self

    def run(self, driver: Driver, ledger: Ledger) -> Ledger:
        """Polish `ledger.best`, within `ledger.max_evals`."""
        progress = self.advance(driver, self.begin(driver, ledger))
        if self.gradient_mode(driver) == "finite":
            return progress.ledger
        mending, rest = self.mending(), left_to_mend(progress, jnp.where)
        mended = mending.advance(driver, mending.begin(driver, rest)).ledger
        return dataclasses.replace(mended, max_evals=ledger.max_evals)

    def mending(self) -> "Polish":
        """The polish that takes over where this one finds its derivatives unsound."""
        return trees.changed(Mending(), **vars(self))

    def gradient_mode(self, driver: Driver) -> GradientMode:
        """How it gets the derivatives of this problem."""
        return driver.gradient_mode(self.gradient, suits_sqp(driver))

    def begin(self, driver: Driver, ledger: Ledger) -> Polishing:
        """A polish that has yet to take its first step."""
        return driver.call(drive.begin, self._course(driver, ledger), ledger, ledger.best)

    def advance(
        self, driver: Driver, progress: Polishing, evaluations: Whole | None = None
    ) -> Polishing:
        """Go on to the end, or pause after about so many evaluations."""
        course = self._course(driver, progress.ledger)
        return drive.descend(driver, course, progress, evaluations)

    def _course(self, driver: Driver, ledger: Ledger) -> drive.Course[Any]:
        descent, mode = self._descent(driver), self.gradient_mode(driver)
        descent = descent if mode == "finite" else Vigilant(descent)
        return drive.Course(descent, driver.space, ledger.max_evals, mode)

    def _descent(self, driver: Driver) -> Startable[Any]:
        if suits_sqp(driver):
            return sqp.SequentialQuadratic(driver.count_constraints())
        return self._unconstrained()

    def _unconstrained(self) -> LimitedMemory:
        return LimitedMemory()


def verdict_of(progress: Polishing) -> Array:
    """A `Verdict` on the derivatives of each run. Finite differences are not judged."""
    sound = np.full(progress.goes_on.shape, Verdict.SOUND.value, np.int32)
    return getattr(progress.walk, "verdict", sound)


def left_to_mend(progress: Polishing, where: Callable[..., Any] = np.where) -> Ledger:
    """The ledger of a polish that is over, with no budget for runs whose derivatives are sound."""
    ledger = progress.ledger
    budget = where(verdict_of(progress), ledger.max_evals, np.int32(0))
    return dataclasses.replace(ledger, max_evals=budget)


def suits_sqp(driver: Driver) -> bool:
    """Whether the problem has constraints, and is small enough for dense matrices."""
    if not driver.is_constrained or driver.space.dim > sqp.LARGEST_DIM:
        return False
    return 0 < driver.count_constraints() <= sqp.MOST_CONSTRAINTS


class LBFGS(Polish):
    """Limited-memory BFGS (Liu and Nocedal 1989), projected on the box.

    It takes any budget, dimension and kind of gradient.

    Args:
        memory_size: the number of steps that it remembers. The other settings are those of `BFGS`.

    Example:
        >>> import hedepso_jax as hp
        >>> algorithm = hp.algorithm("de", polish=hp.LBFGS(memory_size=5))
        >>> result = hp.minimize(hp.suites.classic("sphere", 3), algorithm=algorithm, max_evals=500)
        >>> bool(result.fun < 1e-6)
        True
    """

    memory_size: int = setting(10, 1, 1000)

    def _unconstrained(self) -> LimitedMemory:
        return LimitedMemory(self.memory_size)


class Mending(LBFGS):
    """Goes on with autodiff, and takes finite differences for the derivatives that are NaN.

    It is a polish of its own so that, outside `jit`, it is compiled only if a run needs it.
    """

    def _course(self, driver: Driver, ledger: Ledger) -> drive.Course[Any]:
        descent, mode = self._descent(driver), self.gradient_mode(driver)
        return drive.Course(descent, driver.space, ledger.max_evals, mode, mends=True)
