"""Problems of the kind that a modeller brings, each with a known right answer.

Their data are made without JAX, so that nothing is traced or compiled before a timed call.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize

import hedepso_jax as hp
from benchmarks.auto import cases


def fit(model, truth, bounds, x, noise):
    """Least squares on noisy data. The right answer is the minimum beside the true parameters."""
    y = model(np.array(truth), x, np) + np.random.default_rng(0).normal(0, noise, len(x))
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    beside = optimize.least_squares(lambda p: model(p, x, np) - y, truth, **tolerances)

    def loss(p, x, y):
        return jnp.sum((model(p, x, jnp) - y) ** 2)

    return cases.to_six_digits(hp.Problem(loss, bounds, (x, y), optimum=2 * beside.cost))


def sine_fit():
    """A sine of unknown frequency, with a minimum for about every cycle in the record."""

    def model(p, t, numpy):
        return p[0] * numpy.sin(p[1] * t + p[2]) + p[3]

    bounds = [(0, 5), (0.1, 30), (-np.pi, np.pi), (-3, 3)]
    return fit(model, [1.3, 11.7, 0.8, 0.4], bounds, np.linspace(0, 10, 200), 0.2)


def two_peaks():
    """Two overlapping Gaussian peaks on an exponential decay."""

    def model(p, x, numpy):
        peaks = (p[k] * numpy.exp(-(((x - p[k + 1]) / p[k + 2]) ** 2)) for k in (2, 5))
        return p[0] * numpy.exp(-p[1] * x) + sum(peaks)

    bounds = [(0, 50), (0, 1)] + [(0, 50), (0, 100), (0.5, 50)] * 2
    return fit(model, [12, 0.03, 9, 42, 6, 5, 57, 8], bounds, np.linspace(0, 100, 250), 0.25)


def thin_film():
    """The thicknesses of four layers on glass, in nm, from a spectrum of their reflectance."""
    indices = [1.0, 2.35, 1.46, 2.1, 1.38, 1.52]

    def reflectance(thicknesses, wavelengths, numpy):
        fresnel = -np.diff(indices) / np.add(indices[:-1], indices[1:])
        amplitude = fresnel[-1]
        for layer in reversed(range(4)):
            phase = 4 * np.pi * indices[layer + 1] * thicknesses[layer] / wavelengths
            echo = amplitude * numpy.exp(1j * phase)
            amplitude = (fresnel[layer] + echo) / (1 + fresnel[layer] * echo)
        return amplitude.real**2 + amplitude.imag**2

    wavelengths = np.linspace(400, 900, 120)
    return fit(reflectance, [212, 347, 128, 265], [(10, 500)] * 4, wavelengths, 0.003)


def ode_fit():
    """The four rates of Lotka and Volterra's predators and prey, through diffrax, with no noise."""
    import diffrax

    def growth(_, y, rates, numpy=jnp):
        return y * numpy.stack([rates[0] - rates[1] * y[1], rates[3] * y[0] - rates[2]])

    times, start, truth = np.linspace(0, 10, 41), np.array([1.0, 1.0]), [1.5, 1.0, 3.0, 1.0]
    data = integrate.solve_ivp(
        growth, (0, 10), start, t_eval=times, args=(truth, np), rtol=1e-11, atol=1e-11
    ).y.T

    def loss(rates, times, data):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(growth),
            diffrax.Tsit5(),
            t0=0,
            t1=10,
            dt0=0.05,
            y0=jnp.asarray(start),
            args=rates,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-7, atol=1e-7),
            max_steps=1024,
            throw=False,
        )
        return jnp.sum((solution.ys - data) ** 2)

    return cases.to_six_digits(hp.Problem(loss, [(0.1, 5)] * 4, (times, data), optimum=0))


def welded_beam():
    """The cost of a welded cantilever, under limits on its stresses, deflection and buckling."""
    load, span, young, rigidity = 6000, 14, 30e6, 12e6

    def cost(x):
        weld, length, height, width = x
        return 1.10471 * weld**2 * length + 0.04811 * height * width * (span + length)

    def limits(x):
        weld, length, height, width = x
        half_depth = (weld + height) / 2
        radius = jnp.sqrt(length**2 / 4 + half_depth**2)
        throat = np.sqrt(2) * weld * length
        direct = load / throat
        twist = direct * (span + length / 2) * radius / (length**2 / 6 + 2 * half_depth**2)
        shear = jnp.sqrt(direct**2 + direct * twist * length / radius + twist**2)
        stress = 6 * load * span / (width * height**2)
        deflection = 4 * load * span**3 / (young * height**3 * width)
        taper = 1 - height / (2 * span) * np.sqrt(young / (4 * rigidity))
        buckling = 4.013 * young * height * width**3 / (6 * span**2) * taper
        ratios = [shear / 13600, stress / 30000, deflection / 0.25, load / buckling, weld / width]
        return jnp.stack(ratios) - 1

    bounds = [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)]
    problem = hp.Problem(cost, bounds, constraints=hp.Constraints(limits), optimum=1.72485231)
    return cases.to_six_digits(problem)


def packing():
    """Eight points in a unit square, as far apart as can be. That distance is (√6 - √2)/2."""
    first, second = np.triu_indices(8, 1)

    def overlaps(x):
        points = x[1:].reshape(8, 2)
        return x[0] ** 2 - jnp.sum((points[first] - points[second]) ** 2, axis=1)

    options = {"constraints": hp.Constraints(overlaps), "optimum": (np.sqrt(2) - np.sqrt(6)) / 2}
    return cases.to_six_digits(hp.Problem(lambda x: -x[0], [(0, 1)] * 17, **options))


def lattice(dim):
    """The README's example, which has ten minima along each variable."""

    def loss(x):
        return jnp.sum((x - 1.5) ** 2 + 10 * jnp.sin(jnp.pi * (x - 1.5)) ** 2)

    return cases.to_six_digits(hp.Problem(loss, [(-5, 5)] * dim, optimum=0))


MODELS = {
    "bowl": partial(cases.rotated_bowl, 10, 100),
    "valley": partial(cases.ready_made, "classic/rosenbrock", dim=20),
    "sine_fit": sine_fit,
    "two_peaks": two_peaks,
    "welded_beam": welded_beam,
    "packing": packing,
    "cluster": partial(cases.cluster, 10, 2, -28.422532),
    "thin_film": thin_film,
    "ode_fit": ode_fit,
    "large_cluster": partial(cases.cluster, 20, 2, -77.177043),
    "lattice": partial(lattice, 6),
}
