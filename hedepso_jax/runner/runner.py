"""Drives the compiled programs from the host, in slices short enough to watch and to stop."""

import collections
import contextlib
import dataclasses
import math
from operator import itemgetter

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.result import Result, Status
from hedepso_jax.runner import batch, cautions, explaining, stopped_early, trial
from hedepso_jax.runner.devices.blocks import Block, deliver, join, never_begun
from hedepso_jax.runner.devices.memory import is_out_of_memory
from hedepso_jax.runner.devices.placement import own_runs
from hedepso_jax.runner.devices.processes import Team
from hedepso_jax.runner.job import Leg
from hedepso_jax.runner.outcome import Outcome, as_result
from hedepso_jax.runner.plan import Call, make_plan
from hedepso_jax.runner.runs import UNLIMITED, Run
from hedepso_jax.runner.supervisor import Supervisor
from hedepso_jax.runner.watch import Watch

_SLICE_SECONDS = 0.25
_CALLBACKS = 100  # over the whole budget


@dataclasses.dataclass
class _Pace:
    """The size of a slice, in rounds of one stage."""

    size: int = 1

    def adapt(self, seconds: float, block_count: int, ended_early: bool) -> None:
        """A slice that ended early shows only whether it was too long."""
        wanted = max(_SLICE_SECONDS / block_count, 0.02)  # each call copies its block
        growth = min(wanted / (seconds + 1e-9), 1 if ended_early else 8)
        self.size = int(np.clip(self.size * growth, 1, 2**30))


@dataclasses.dataclass
class _Halting:
    """Whether to cut a generation or a polish short.

    Its work so far cannot be saved, apart from a host function's answers. So the time limit cuts
    nothing until the call has scored its first population or, if it resumes, has made progress.
    Otherwise a generation longer than the limit would be repeated by every call, and never pass.
    """

    watch: Watch
    owes_progress: bool = False

    def __call__(self) -> bool:
        if self.owes_progress:
            return self.watch.reason is Status.INTERRUPTED
        return self.watch.should_stop()


class Runner:
    """One call of `minimize` outside any JAX transformation.

    With devices of several processes, each has a Runner for its own runs. Whatever decides a branch
    or a loop here comes through `team`, so that all take the same path and reach the same meetings.
    """

    def __init__(self, call: Call, devices: tuple[jax.Device, ...], watch: Watch) -> None:
        self.shape, self.saves = batch.leading_shape(call.job, call.runs), call.path is not None
        self.call, self.watch, self.team = call, watch, Team(devices)
        self.halting = _Halting(watch, not call.job.problem.uses_host)
        self.supervisor = Supervisor(
            self.halting, call.host_args, lambda: watch.reason is Status.INTERRUPTED
        )
        with self.team.reporting_failure(), watch.compiling():
            self.plan = make_plan(self.team, call, watch, self.supervisor)
            cautions.before_search(self.plan.job)
        self.job, self.placement = self.plan.job, self.plan.placement
        self.paces: dict[tuple[Leg, int], _Pace] = collections.defaultdict(_Pace)
        self.evaluations_before = 0
        self.is_torn = False  # whether some block is in a state that no unbroken run has
        self.polish_error: str | None = None

    @property
    def resumed_evaluations(self) -> int:
        """The evaluations that the checkpoint already held."""
        saved = self.plan.saved
        return 0 if saved is None else int(saved[0].state.nfev.sum(dtype=np.int64))

    def _reason(self) -> Status | None:
        """Why to stop, if any process has a reason."""
        self.watch.should_stop()
        code = max(self.team.share(self.watch.reason or 0))
        return Status(code) if code else None

    def wait_for_compilation(self) -> None:
        """Return once the polish is compiled too. Otherwise it compiles while the search runs."""
        self.watch.waits_for(self.plan.loop.compilations)

    def solve(self, numbers: np.ndarray | None = None) -> Result:
        """Run the search to its end, or until there is a reason to stop.

        `numbers` picks other runs than the first ones; no more of them, and with no checkpoint.
        """
        with self.team.reporting_failure(), explaining.errors_of_callbacks():
            if numbers is not None:
                self.shape = numbers.shape
            result = self._solve(np.arange(math.prod(self.shape)) if numbers is None else numbers)
        if self.polish_error is not None:
            cautions.of_lost_polish(self.polish_error)
        return result

    def _solve(self, numbers: np.ndarray) -> Result:
        if self.watch.has_time_limit:
            self.wait_for_compilation()
        own = own_runs(numbers, self.team.devices, self.job.problem)
        indices = self.placement.blocks(
            own, max(self.team.share(self.placement.count_blocks(len(own))))
        )
        outcomes: list[Outcome] = []
        total = len(numbers) * int(self.job.start.max_evals)
        watching = self.watch.watching(total, self.team.leads, self.saves)
        with watching, contextlib.ExitStack() as stack:
            if self.supervisor.journal is not None:
                stack.callback(self.supervisor.journal.close)
            self.watch.start_clock()
            for group in [indices] if self.plan.is_lockstep else indices[:, None]:
                if outcomes and self._reason():
                    outcomes.append(never_begun(outcomes[0]))
                    continue
                outcomes.extend(block.outcome(self.job) for block in self._solve_group(group))
                self.evaluations_before += int(np.sum(group >= 0)) * int(self.job.start.max_evals)
                self.watch.show(sum(self.team.share(self.evaluations_before)))
            reason = self._reason() or Status.FINISHED
        return self._result(outcomes, list(indices), reason)

    def _result(self, outcomes: list[Outcome], indices: list[np.ndarray], reason: Status) -> Result:
        flat = as_result(self.job, join(self.team, outcomes, indices), reason)
        given = self.call.given or self.call.job.problem
        if self.job.problem.is_noisy and reason is not Status.RUNNING:
            flat = stopped_early.with_fresh_means(self.call.frozen, given, flat)
        flat.nfev[0] += given.spent
        return deliver(self.job, flat, self.shape)

    def _solve_group(self, group: np.ndarray) -> list[Block]:
        blocks = [self._begin(indices) for indices in group]
        self._after_slice(blocks, None, is_progress=self.plan.saved is None)
        self._search(blocks)
        for block in blocks:
            if not all(self.team.share(bool(block.is_complete.all()))) and not self._reason():
                before = self._copies(blocks)
                self._polish(block, blocks)
                self._after_slice(blocks, before)
        if self.saves and not self.is_torn:
            self._save(blocks)
        return blocks

    def _begin(self, indices: np.ndarray) -> Block:
        if self.plan.saved is not None:
            return Block.resumed(indices, self.plan.saved, self.placement, self.plan.loop.begin)
        block = Block(indices, self.plan.loop.begin(indices), indices < 0)
        if self.call.tries and indices[0] == 0:
            self._try(block)
        return block

    def _try(self, block: Block) -> None:
        """Charge the first run for the trial of the host functions, or raise its surprise."""
        state = block.run.state
        ledger = jax.tree.map(itemgetter(0), state.ledger)
        found = trial.run(self.job, ledger, self.supervisor, self.call.may_round)
        if found.is_noisy or found.is_rounded:
            if self.plan.checkpoint is not None:  # its journal is ignored once it has gone
                self.plan.checkpoint.path.unlink()
            raise trial.Surprise(found._replace(calls=found.calls + int(ledger.nfev)))
        charged = trees.changed(state.ledger, nfev=state.ledger.nfev + np.int32(found.calls))
        block.run = block.run._replace(state=state.replace(ledger=charged))

    def _slice(self, leg: Leg, block: Block, run: Run, until: int, block_count: int = 1) -> Run:
        """Advance a block's runs in the earliest stage that is due, for a fraction of a second."""
        if (stage := block.next_stage(run, until)) is None:
            return run
        pace, started = self.paces[leg, stage], self.watch.working_seconds()
        run, has_paused = self.plan.loop.advance(leg, stage, block.indices, run, until, pace.size)
        pace.adapt(self.watch.working_seconds() - started, block_count, not has_paused)
        return run

    def _search(self, blocks: list[Block]) -> None:
        budget = int(self.job.start.max_evals)
        stride = -(-budget // _CALLBACKS) if self.watch.callback else int(UNLIMITED)
        lowest = self._lowest_searching(blocks)
        while lowest is not None and not self._reason():
            until, before = (
                min((lowest // stride + 1) * stride, int(UNLIMITED)),
                self._copies(blocks),
            )
            for block in blocks:
                block.run = self._slice(Leg.SEARCH, block, block.run, until, len(blocks))
            lowest = self._lowest_searching(blocks)
            has_arrived = lowest is None or lowest >= until
            self._after_slice(blocks, before)
            if self.watch.callback and has_arrived:
                outcomes, indices = (
                    [b.outcome(self.job) for b in blocks],
                    [b.indices for b in blocks],
                )
                self.watch.call_back(self._result(outcomes, indices, Status.RUNNING))

    def _lowest_searching(self, blocks: list[Block]) -> int | None:
        """The fewest evaluations among the runs that are still searching."""
        spent = np.concatenate([block.spent_by_searching() for block in blocks])
        lowest = self.team.share(int(spent.min()) if len(spent) else None)
        return min((nfev for nfev in lowest if nfev is not None), default=None)

    def _polish(self, block: Block, blocks: list[Block]) -> None:
        """Other processes are not met until it is over, since each has its own number of slices."""
        try:
            others = sum(each.spent() for each in blocks if each is not block)
            for leg in self.job.later_legs:
                self._follow(leg, block, self.evaluations_before + others)
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            # Without its polish, a noisy search has only a lucky draw to give.
            if not is_out_of_memory(error) or self.job.problem.is_noisy:
                raise
            self.polish_error, block.lacks_polish = str(error), True
        else:
            block.is_complete = block.is_complete | (not self.supervisor.has_halted)

    def _follow(self, leg: Leg, block: Block, others: int) -> None:
        """Run a later leg in slices. `others` are the evaluations of all other blocks."""
        run = self.plan.loop.follow(leg, block.indices, block.to_polish())
        while (
            block.next_stage(run, int(UNLIMITED)) is not None
            and self.supervisor.allows_evaluation()
        ):
            run = self._slice(leg, block, run, int(UNLIMITED))
            block.take_polish(run.state.ledger)
            if self.team.is_alone:
                self.watch.show(others + block.spent())

    def _copies(self, blocks: list[Block]) -> list[Block] | None:
        return [dataclasses.replace(block) for block in blocks] if self.saves else None

    def _after_slice(
        self, blocks: list[Block], before: list[Block] | None, is_progress: bool = True
    ) -> None:
        """Show progress, save if it is time, and raise what a host function raised."""
        news = (
            self.evaluations_before + sum(block.spent() for block in blocks),
            self.supervisor.has_halted,
            self.plan.checkpoint is not None and self.plan.checkpoint.is_due(),
        )
        evaluations, has_halted, is_due = zip(*self.team.share(news), strict=True)
        self.watch.show(sum(evaluations))
        self.halting.owes_progress &= not is_progress
        if any(has_halted):
            self.is_torn = True
            if before is not None:
                self._save(before)
        else:
            if self.supervisor.journal is not None:
                self.supervisor.journal.mark()
            if any(is_due):
                self._save(blocks)
        if isinstance(self.supervisor.error, KeyboardInterrupt):
            self.watch.reason = Status.INTERRUPTED
        # Ctrl-C also reaches a simulator's own process, whose failure is then part of it.
        elif self.supervisor.error is not None and self.watch.reason is not Status.INTERRUPTED:
            raise self.supervisor.error

    def _save(self, blocks: list[Block]) -> None:
        parts = [(block.run, block.is_complete) for block in blocks]
        saved = join(self.team, parts, [block.indices for block in blocks])
        is_written = any(
            self.team.share(bool(self.plan.checkpoint and self.plan.checkpoint.save(saved)))
        )
        if is_written and self.supervisor.journal is not None:
            self.supervisor.journal.settle(is_finished=bool(saved[1].all()))
