"""What `spread="population"` gains for one run, as the objective gets more costly.

    python benchmarks/spread.py

One objective fits a wave to many samples, and the other an ODE over many steps. It prints figures
of docs/devices.md.
"""

import argparse

import jax
import jax.numpy as jnp
import measuring
import numpy as np
from measuring import fastest, ratio, table, take_turns

import hedepso_jax as hp


def wave(x, t):
    return jnp.mean((x[0] * jnp.sin(x[1] * t) - 2 * jnp.sin(3 * t)) ** 2)


def pendulum(x, t):
    def step(state, _):
        speed = state[1] - t[1] * (x[0] * jnp.sin(state[0]) + x[1] * state[1])
        return (state[0] + t[1] * speed, speed), None

    return (jax.lax.scan(step, (jnp.ones(()), jnp.zeros(())), t)[0][0] - 0.1) ** 2


# (the objective, its samples or steps, the evaluations that take about a second on a CPU)
CASES = [(wave, 100, 100_000), (wave, 300_000, 500), (pendulum, 30_000, 3000)]


def ways_to_solve(objective, size, budget, spread):
    """A plain call, and one inside `jit`. Each returns its number of evaluations.

    A brief plain call is stepped unless it is spread, so timing only plain calls would credit the
    second device with what fusing gains.
    """

    def solve(t):
        options = {"args": (t,), "algorithm": "hedepso", "max_evals": budget, "progress": False}
        return hp.minimize(
            objective, [(0, 5)] * 2, spread=spread, dtype=measuring.dtype(), **options
        ).nfev

    t, fused = np.linspace(0, 5, size), jax.jit(solve)
    return {f"{spread}, plain": lambda: int(solve(t)), f"{spread}, jit": lambda: int(fused(t))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    measuring.configure(options.float32)
    rows = []
    for case in CASES:
        works = dict(fastest(ways_to_solve(*case, spread)) for spread in ("runs", "population"))
        alone, spread = take_turns(works, options.rounds).values()
        label = f"{case[0].__name__}, {case[1]:,}"
        rows.append([label, f"{1e6 / np.median(alone):.3g}", ratio(spread, alone)])
    header = ["Objective", "µs an evaluation, on one device", "Speed when spread"]
    table(measuring.machine(), header, rows)


if __name__ == "__main__":
    main()
