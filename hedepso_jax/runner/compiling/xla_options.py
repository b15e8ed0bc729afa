"""How hard XLA works on each program. Compiling is most of a first call."""

import math
from typing import Any

import jax

Options = dict[str, Any]

# Reusing buffers keeps a swarm in cache. XLA's default gives that up to run kernels side by side.
CPU_SEARCH: Options = {
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
# The older code generator compiles in two thirds of the time, and is as fast on single points.
_POLISH: Options = {**CPU_SEARCH, "xla_cpu_use_fusion_emitters": False}
# A quarter of the time to compile, and about twice the time to run.
_UNOPTIMISED: Options = {
    **_POLISH,
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,  # splitting so little work only adds to it
}
# For a large program of small steps: half the time to compile, and no slower to run.
_BRANCHING: Options = {**_POLISH, "xla_backend_optimization_level": 1}
# XLA shares even a swarm's small kernels among its threads, which then mostly wait for each other.
UNSHARED: Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_WIDE_BATCH = 2**18  # numbers in one array, from which sharing can pay
# Its own code for matrix products fails to compile for some numbers of lanes, such as 10 at 10D.
_GPU_LANES: Options = {"xla_gpu_enable_triton_gemm": False}
_USUAL_GENERATIONS, _USUAL_PLANS = 800, 5000
SOLVER_TOUCHES = 50  # of each coordinate of each point, by the solver
_BRIEF_WORK = 1e8  # numbers touched; about what unoptimised code does while better code compiles


def for_search(device: jax.Device, is_short: bool = False, is_branching: bool = False) -> Options:
    """The options of the fused programs that advance a search. Descents branch."""
    if device.platform != "cpu":
        return {}
    return _UNOPTIMISED if is_short else _BRANCHING if is_branching else CPU_SEARCH


def for_width(device: jax.Device, numbers: int) -> Options:
    """What a program needs beside those, if a batch has so many numbers in one array."""
    return UNSHARED if device.platform == "cpu" and numbers < _WIDE_BATCH else {}


def for_lanes(device: jax.Device) -> Options:
    """What a search with descents needs too."""
    return _GPU_LANES if device.platform in ("gpu", "cuda") else {}


def for_work(device: jax.Device, numbers: float) -> Options:
    """The options of any other program, which will touch so many numbers in all its calls."""
    if device.platform != "cpu":
        return {}
    return _UNOPTIMISED if numbers < _BRIEF_WORK else _POLISH


def for_stepping(
    device: jax.Device, population: int, dim: int, numbers: float, is_study: bool = False
) -> tuple[Options, Options]:
    """The options of the stepped solver, and those of an objective that touches so many numbers.

    They assume a usual length of search, so that a new budget compiles nothing. A study uses one
    solver for all its problems, which repays optimising it.
    """
    evaluations = _USUAL_GENERATIONS * population
    solver = math.inf if is_study else evaluations * SOLVER_TOUCHES * dim
    return for_work(device, solver), for_work(device, evaluations * numbers)


def for_planning(device: jax.Device, dim: int) -> Options:
    """The options of SQP's quadratic programs, each of which takes some D pivots of D² numbers."""
    is_brief = _USUAL_PLANS * SOLVER_TOUCHES * dim**3 < _BRIEF_WORK
    return for_search(device, is_brief, is_branching=True)


_lacking: set[str] = set()  # the options that this XLA has refused


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Compile with those of the options that this XLA has: they come and go between releases."""
    known = {name: value for name, value in options.items() if name not in _lacking}
    try:
        return lowered.compile(known or None)
    except jax.errors.JaxRuntimeError as error:
        if not known or "option" not in str(error):
            raise
        _lacking.update(refused := [name for name in known if name in str(error)])
    return compile_with(lowered, options if refused else {})
