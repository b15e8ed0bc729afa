"""Batches of gradients with the package's vectorised sine, beside plain `jit(vmap(grad))`.

taskset -c 0 python -m benchmarks.waves
"""

import jax
import jax.numpy as jnp
import numpy as np

import hedepso_jax as hp
from benchmarks import measuring
from hedepso_jax.runner.compiling import traces
from hedepso_jax.runner.job import make_job

LANES, ROUNDS = 16, 7
TIMES = np.sort(np.random.default_rng(0).uniform(0, 100, 400))


def sinusoids(x):
    sizes, rates, phases = x.reshape(3, -1, 1)
    return jnp.sum((jnp.sum(sizes * jnp.sin(rates * TIMES + phases), axis=0) - np.cos(TIMES)) ** 2)


def coating(x):
    """The reflectance of 60 layers at 86 wavelengths, by transfer matrices."""
    indices = np.resize([2.35, 1.46], 60)
    phases = 400 * np.pi * (indices * x)[:, None] / np.linspace(420, 760, 86)

    def through(field, layer):
        (electric, magnetic), (cosine, sine, index) = field, layer
        turned = 1j * sine * magnetic / index, 1j * sine * electric * index
        return (cosine * electric + turned[0], cosine * magnetic + turned[1]), None

    glass = jnp.ones(86, complex), jnp.full(86, 1.52, complex)
    electric, magnetic = jax.lax.scan(through, glass, (jnp.cos(phases), jnp.sin(phases), indices))[
        0
    ]
    ratio = (electric - magnetic) / (electric + magnetic)
    return jnp.mean((ratio.real**2 + ratio.imag**2 - 0.5) ** 2)


def orbit(x):
    """A star's radial velocity, with six of Newton's steps on Kepler's equation."""
    size, rate, phase, eccentricity, angle = x
    mean = rate * TIMES + phase

    def newton(_, anomaly):
        miss = anomaly - eccentricity * jnp.sin(anomaly) - mean
        return anomaly - miss / (1 - eccentricity * jnp.cos(anomaly))

    anomaly = jax.lax.fori_loop(0, 6, newton, mean)
    along = jnp.sqrt(1 - eccentricity**2) * jnp.cos(anomaly) * jnp.cos(angle)
    speed = (along - jnp.sin(anomaly) * jnp.sin(angle)) / (1 - eccentricity * jnp.cos(anomaly))
    return jnp.sum((size * speed - np.cos(TIMES)) ** 2)


def spectrum(x):
    return jnp.sum(jnp.abs(jnp.exp(1j * x[:, None] * TIMES).sum(axis=0) - 1) ** 2)


def compared(objective, dim):
    """Our speed, and our time to compile, beside plain JAX's."""
    points = np.random.default_rng(0).uniform(0.1, 0.8, (LANES, dim))
    job = make_job(hp.Problem(objective, [(0, 1)] * dim), "auto", 0, None, None, None, 0)
    figures = []
    for _ in range(ROUNDS):
        jax.clear_caches()
        for function in (objective, traces.freeze(job).problem.function):
            program = jax.jit(jax.vmap(jax.grad(lambda x, f=function: f(x))))
            seconds = [measuring.timed(lambda p=program: p(points))[0] for _ in range(30)]
            figures.append((np.median(seconds), seconds[0]))
    plain, ours = np.reshape(figures, (ROUNDS, 2, 2)).transpose(1, 2, 0)
    return [
        f"{1e3 * np.median(plain[0]):.2f}",
        measuring.ratio(plain[0], ours[0]),
        measuring.ratio(ours[1], plain[1]),
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sizes = {sinusoids: 12, coating: 60, orbit: 5, spectrum: 8}
    rows = [[each.__name__, *compared(each, dim)] for each, dim in sizes.items()]
    header = ["Objective", "Plain JAX (ms)", "Our speed", "Our time to compile"]
    measuring.table(f"{LANES} gradients on {measuring.machine()}", header, rows)
