"""Where runs go: on which devices, how many at a time, and whether they fit in memory."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hedepso_jax.core import checks, limits, machine
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling.workload import Workload
from hedepso_jax.runner.devices import memory
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.runs import Run

_AXIS = "runs"
_CPU_DEPTH = 32  # enough to hide the cost of a call, few enough to keep memory flat
_WORKING_COPIES = 4  # of a run's state, while a generation is computed
_OBJECTIVES_ROOM = 0.6  # of an accelerator's memory; the rest is for the runs and the user's data
# An A100 needs about as long to read and write an array of this size as to start a kernel.
NUMBERS_AT_ONCE = 2**20
_USUAL_BATCH = 16
_PLANNED_ROWS = 1024
# Of the runs' states on an accelerator. An H100 was half as quick with 1.6 GB as with 0.1 GB.
_BLOCK_BYTES = 2**27
_BLOCK_NUMBERS, _CPU_BLOCK_NUMBERS = 2**28, 2**17
_MAP_ROWS, _MAP_DEPTH, _MAP_ABREAST = 1000, 256, 64
_MAP_DIM, _MAP_NUMBERS = 6, 640  # the most variables of a small fit, and entries of its Jacobian


def use_all_cores(count: int | None = None) -> None:
    """Make each CPU core a JAX device, so that `runs` are spread over all of them.

    XLA hardly threads arrays as small as a swarm. Call this before any JAX computation.

    Args:
        count: the number of devices; by default, the cores that this process may use.

    Example:
        >>> import subprocess, sys
        >>> script = '''
        ... import jax, hedepso_jax as hp
        ... hp.use_all_cores(3)
        ... print(jax.device_count("cpu"))
        ... '''
        >>> int(subprocess.check_output([sys.executable, "-c", script]))  # in a new process
        3
    """
    count = checks.whole(machine.cores() if count is None else count, "count")
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        if len(jax.local_devices(backend="cpu")) != count:
            raise RuntimeError(
                "JAX has already started, and its devices are fixed. Call hp.use_all_cores() "
                "straight after the imports; in a notebook, restart the kernel first."
            ) from None
    if jax.__version_info__ < (0, 11, 2) and count > 1:
        # XLA's threads run the devices, and a device that calls LAPACK on a batch waits for
        # further ones. Without one to spare, an objective with linear algebra would hang.
        os.environ.setdefault("PJRT_NPROC", str(max(count + 1, machine.cores())))


def read_devices(
    devices: jax.Device | Sequence[jax.Device] | None, of_all_processes: bool = False
) -> tuple[jax.Device, ...]:
    """The devices that the user named, or else all those of this process or of all processes."""
    if devices is None:
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        if isinstance(default, jax.Device):
            return (default,)
        return tuple((jax.devices if of_all_processes else jax.local_devices)(backend=default))
    devices = tuple(devices) if isinstance(devices, Sequence) else (devices,)
    are_devices = bool(devices) and all(isinstance(device, jax.Device) for device in devices)
    if not are_devices or len(set(devices)) < len(devices):
        raise ValueError(f"devices must be distinct ones from jax.devices(), but is {devices!r}.")
    return devices


def check_precision(device: jax.Device) -> None:
    """Refuse float64 on a TPU, where our tests of rounding and overflow would not hold."""
    if device.platform == "tpu" and checks.float_type() == np.float64:
        raise ValueError(
            "A TPU has no float64: it imitates one with two float32 numbers, and cannot compile "
            "all of JAX that way. Use float32, by dtype='float32', a "
            "study's precision or the command's --float32. Or else use the CPU, by "
            "devices=jax.devices('cpu') or JAX_PLATFORMS=cpu."
        )


def own(devices: tuple[jax.Device, ...]) -> tuple[jax.Device, ...]:
    """Those of the devices that belong to this process."""
    process = jax.process_index(devices[0].platform)
    return tuple(device for device in devices if device.process_index == process)


def beside_host(device: jax.Device) -> jax.Device:
    """The CPU, for a solver whose points go to Python. An accelerator would only add transfers."""
    if device.platform == "cpu":
        return device
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return device


def solving_device(devices: tuple[jax.Device, ...], problem: Problem) -> jax.Device:
    """The one for work that is not spread over all."""
    return beside_host(own(devices)[0]) if problem.is_host else own(devices)[0]


def _mesh(devices: tuple[jax.Device, ...]) -> Mesh:
    return Mesh(np.array(devices), (_AXIS,))


def spread_over(devices: tuple[jax.Device, ...], spread: object, problem: Problem) -> Mesh | None:
    """The devices that share each batch of points, if `spread` asks for that."""
    if not isinstance(spread, str) or spread not in ("runs", "population"):
        raise ValueError(f"spread must be 'runs' or 'population', but is {spread!r}.")
    if spread == "runs":
        return None
    if problem.uses_host:
        raise ValueError(
            "spread='population' cannot move a host function to devices. Leave spread out, and "
            "give the points of hp.host(fun, vectorized=True) to a pool of workers."
        )
    if own(devices) != devices:
        raise ValueError(
            "spread='population' works within one process. Give devices=jax.local_devices(), "
            "or leave spread out to share the runs between the processes."
        )
    return _mesh(devices) if len(devices) > 1 else None


def vectorises(device: jax.Device) -> bool:
    """Whether a device should compute its runs side by side rather than one after another.

    An accelerator needs the width. On a CPU one swarm stays in cache, and no run waits for another.
    """
    return device.platform != "cpu"


def is_map(job: Job, workload: Workload) -> bool:
    """Whether these are so many small fits that a longer compilation is repaid."""
    problem = job.problem
    is_fit = problem.loss is not None and not (problem.conditions or problem.uses_host)
    is_small = problem.dim <= _MAP_DIM and problem.dim * workload.largest_made <= _MAP_NUMBERS
    is_small &= not workload.is_costly and job.algorithm._stops_by_itself
    rows = 0 if problem.table is None else len(problem.table[0])
    return is_fit and is_small and rows >= _MAP_ROWS


def _evened(count: int, most: int) -> int:
    """The size of the fewest equal parts of `count`, none of them above `most`."""
    return -(-count // -(-count // max(most, 1)))


def _rows(tree: PyTree, index: np.ndarray | int) -> PyTree:
    """Not `trees.take`, whose form on a TPU would compare every run with every other."""
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis=0, mode="clip"), tree)


def numbers_of_batch(job: Job, workload: Workload) -> int:
    """Those in the largest array of one run's largest batch."""
    dim = job.problem.dim
    return max(job.algorithm.size(dim), _USUAL_BATCH) * max(workload.largest_made, dim)


def rows_at_once(count: int, numbers: float, device: jax.Device) -> int:
    """The size of a block for `count` rows, each with so many numbers in its largest array.

    It is a power of two, so that most counts share their programs.
    """
    most = (_BLOCK_NUMBERS if vectorises(device) else _CPU_BLOCK_NUMBERS) / numbers
    return 2 ** min(math.ceil(math.log2(count)), int(math.log2(max(most, 1))))


def planned_rows(count: int, devices: tuple[jax.Device, ...], job: Job, workload: Workload) -> int:
    """The runs to plan for, in a call with rows. A CPU takes them in turn, so any number serves."""
    if not vectorises(devices[0]):
        return _PLANNED_ROWS * len(devices)
    each = -(-count // len(devices))
    return len(devices) * rows_at_once(each, numbers_of_batch(job, workload), devices[0])


def runs_that_fill(job: Job, workload: Workload) -> int:
    """About how many runs side by side keep an accelerator busy: a power of two."""
    wanted = np.clip(NUMBERS_AT_ONCE / numbers_of_batch(job, workload), 32, 4096)
    return 2 ** int(math.log2(wanted))


@dataclasses.dataclass(frozen=True)
class Placement:
    """Runs go in blocks, of `depth` runs on each device, or one on all if they `share_runs`.

    If it `is_vectorised`, a device computes its runs side by side, `most_abreast` at a time.
    A CPU's placement that `is_map` has forms of its own.
    """

    devices: tuple[jax.Device, ...]
    depth: int
    is_vectorised: bool
    share_runs: bool = False
    most_abreast: int = limits.MAX_RUNS
    is_map: bool = False

    @property
    def abreast(self) -> int:
        """The runs that are computed side by side, in equal rounds."""
        return _evened(self.depth, self.most_abreast) if self.is_vectorised else 1

    @property
    def room(self) -> float:
        """The share of the memory for a program's temporary arrays. One run may have it all."""
        return _OBJECTIVES_ROOM if self.abreast > 1 else 1

    def narrowed(self, share: float) -> "Placement":
        """With at most this share of the runs side by side."""
        return dataclasses.replace(self, most_abreast=max(int(self.abreast * min(share, 0.9)), 1))

    def prepared(self, job: Job, outer_runs: int = 1) -> Job:
        """The job of a run in this placement, and among so many of a caller's `vmap`."""
        return job.evaluated_with(is_abreast=self.abreast * outer_runs > 1)

    @property
    def width(self) -> int:
        """The number of parts that a block is split into."""
        return 1 if self.share_runs else len(self.devices)

    @property
    def block_size(self) -> int:
        return self.depth * self.width

    def sharding(self, is_per_run: bool) -> NamedSharding:
        """Runs are split over the devices; anything else is given to each."""
        is_split = is_per_run and not self.share_runs
        spec = PartitionSpec(_AXIS) if is_split else PartitionSpec()
        return NamedSharding(_mesh(self.devices), spec)

    def count_blocks(self, runs: int) -> int:
        return -(-runs // self.block_size)

    def blocks(self, indices: np.ndarray, at_least: int = 0) -> np.ndarray:
        """Deal run numbers out to `at_least` blocks and to devices in turn. Spare places get -1."""
        places = max(self.count_blocks(len(indices)), at_least) * self.block_size
        padded = np.pad(indices, (0, places - len(indices)), constant_values=-1)
        dealt = padded.reshape(-1, self.depth, self.width).swapaxes(1, 2)
        return dealt.reshape(-1, self.block_size).astype(np.int32)

    def fill(self, indices: np.ndarray) -> np.ndarray:
        """The runs to compute at these places.

        Side by side, a spare place is computed with the rest, and a blank state could keep a loop
        within a generation from ending. So it repeats a real run, which costs nothing more.
        """
        return np.maximum(indices, 0) if self.is_vectorised else indices

    def over_device(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Turn `function(shared, one run)` into a function of one device's runs."""

        def on_device(shared: PyTree, runs: PyTree) -> PyTree:
            if self.depth == 1:
                return jax.tree.map(lambda x: x[None], function(shared, _rows(runs, 0)))
            one = functools.partial(function, shared)
            if self.abreast == 1:
                return lax.map(one, runs)
            if self.abreast == self.depth:
                return jax.vmap(one)(runs)
            # A shorter last round would be compiled apart, so it repeats a run instead.
            rounds = np.arange(-(-self.depth // self.abreast) * self.abreast)
            found = lax.map(jax.vmap(one), _rows(runs, rounds.reshape(-1, self.abreast)))
            return jax.tree.map(lambda x: x.reshape(len(rounds), *x.shape[2:])[: self.depth], found)

        return on_device

    def over_block(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Turn `function(shared, one run)` into a function of a whole block."""
        if self.width == 1:
            return self.over_device(function)
        runs = self.sharding(is_per_run=True)
        return jax.shard_map(
            self.over_device(function),
            mesh=runs.mesh,
            in_specs=(PartitionSpec(), runs.spec),
            out_specs=runs.spec,
            check_vma=False,  # runs never communicate, and users' loops need not be annotated
        )


def own_runs(numbers: np.ndarray, devices: tuple[jax.Device, ...], problem: Problem) -> np.ndarray:
    """This process's share of some runs, which are dealt to the devices in turn.

    With a host function the processes do the work, so each counts as one device.
    """
    owners = np.array([device.process_index for device in devices])
    owners = np.unique(owners) if problem.uses_host else owners
    is_own = owners == own(devices)[0].process_index
    return numbers[is_own[np.arange(len(numbers)) % len(owners)]]


def place(
    runs: int,
    run_bytes: int,
    devices: tuple[jax.Device, ...],
    job: Job,
    workload: Workload,
    is_map: bool = False,
) -> Placement:
    """Choose this process's blocks.

    Host functions get one run at a time: they need not be thread-safe.
    """
    evaluator = job.evaluator
    if evaluator.problem.uses_host:
        return Placement(own(devices)[:1], 1, False)
    if evaluator.mesh is not None:
        return Placement(devices, 1, False, share_runs=True)
    wanted, is_vectorised = -(-runs // len(devices)), vectorises(devices[0])
    # A process without runs still keeps step with the others, on a block of spare places.
    devices = own(devices[:runs]) or own(devices)[:1]
    if is_vectorised:
        available = memory.memory_of(devices[0])
        room = min(available / (4 * _WORKING_COPIES), _BLOCK_BYTES)
        depth = _evened(wanted, int(min(room / run_bytes, wanted)))
        # An operation reads one array and writes another. The compiler will know better.
        objective = 2 * numbers_of_batch(job, workload) * checks.float_type().itemsize
        most = int(min(_OBJECTIVES_ROOM * available / objective, limits.MAX_RUNS))
        return Placement(devices, depth, True, most_abreast=min(most, depth))
    if is_map and job.algorithm.size(job.problem.dim) == 1:  # a lone descent cannot fill a kernel
        return Placement(devices, 4 * _MAP_DEPTH, True, False, _MAP_ABREAST, True)
    if is_map:
        return Placement(devices, _MAP_DEPTH, False, is_map=True)
    # A spare place costs nothing here, so most numbers of runs share one compilation.
    # Costly runs go one at a time, so that the host gets its turn soon.
    depth = 1 if wanted == 1 or workload.is_costly else max(min(_CPU_DEPTH, 2**26 // run_bytes), 1)
    return Placement(devices, depth, False)


def check_memory(
    placement: Placement,
    runs: int,
    run: Run,
    devices: tuple[jax.Device, ...],
    problem: Problem,
    holds_all: bool = False,
) -> None:
    """Refuse runs of the shape `run` that cannot fit. `holds_all` keeps all in memory at once."""
    held_runs = len(own_runs(np.arange(runs), devices, problem)) if holds_all else 0
    run_bytes, result_bytes = (
        memory.bytes_of(run),
        runs * memory.bytes_of((run.state.ledger, run.history)),
    )
    device, count = placement.devices[0], len(placement.devices)
    working = _WORKING_COPIES * placement.abreast
    on_each = (working + max(held_runs / placement.width, 2 * placement.depth)) * run_bytes
    memory.refuse_if_too_large(
        # CPU devices share one memory. Results are copied once as they are put in order.
        on_each * (count if device.platform == "cpu" else 1) + 2 * result_bytes,
        device,
        "Ask for fewer runs or history records, or a smaller population. A callback, checkpoint "
        "or max_seconds keeps every run's population in memory at once.",
    )
