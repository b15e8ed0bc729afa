"""What each CEC2022 function is made of (Kumar, Price, Mohamed, Hadi and Suganthan, 2021)."""

from jax import Array

from hedepso_jax.suites import functions as base
from hedepso_jax.suites.cec.definitions import Component, Suite, whole


def levy(z: Array) -> Array:
    """Levy's function, with its minimum at z = 0."""
    return base.levy(z + 1)


_BIASES = (300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700)

CEC2022 = Suite(
    year=2022,
    dims=(10, 20),
    biases=dict(enumerate(map(float, _BIASES), start=1)),
    simple={1: base.zakharov, 2: base.rosenbrock, 3: base.schaffer_f7, 4: base.rastrigin, 5: levy},
    hybrids={
        6: ((base.bent_cigar, 4), (base.hgbat, 4), (base.rastrigin, 2)),
        7: (
            (base.hgbat, 1),
            (base.katsuura, 2),
            (base.ackley, 2),
            (base.rastrigin, 2),
            (base.modified_schwefel, 1),
            (base.schaffer_f7, 2),
        ),
        8: (
            (base.katsuura, 3),
            (base.happy_cat, 2),
            (base.griewank_rosenbrock, 2),
            (base.modified_schwefel, 1),
            (base.ackley, 2),
        ),
    },
    compositions={
        9: (
            Component(whole(base.rosenbrock), 10, bias=0),
            Component(whole(base.ellipsoid), 20, 1e-6, bias=200),
            Component(whole(base.bent_cigar), 30, 1e-26, bias=300),
            Component(whole(base.discus), 40, 1e-6, bias=100),
            Component(whole(base.ellipsoid), 50, 1e-6, bias=400, is_rotated=False),
        ),
        10: (
            Component(whole(base.modified_schwefel), 20, bias=0, is_rotated=False),
            Component(whole(base.rastrigin), 10, bias=200),
            Component(whole(base.hgbat), 10, bias=100),
        ),
        11: (
            Component(whole(base.schaffer_f6), 20, 5e-4, bias=0),
            Component(whole(base.modified_schwefel), 20, bias=200),
            Component(whole(base.griewank), 30, 10, bias=300),
            Component(whole(base.rosenbrock), 30, bias=400),
            Component(whole(base.rastrigin), 20, 10, bias=200),
        ),
        12: (
            Component(whole(base.hgbat), 10, 10, bias=0),
            Component(whole(base.rastrigin), 20, 10, bias=300),
            Component(whole(base.modified_schwefel), 30, 2.5, bias=500),
            Component(whole(base.bent_cigar), 40, 1e-26, bias=100),
            Component(whole(base.ellipsoid), 50, 1e-6, bias=400),
            Component(whole(base.schaffer_f6), 60, 5e-4, bias=200),
        ),
    },
)
