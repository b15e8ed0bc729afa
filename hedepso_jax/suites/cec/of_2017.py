"""What each CEC2017 function is made of (Awad, Ali, Liang, Qu and Suganthan, 2016)."""

from hedepso_jax.suites import functions as base
from hedepso_jax.suites.cec.definitions import Base, Blend, Component, Suite, whole

SIMPLE: dict[int, Base] = {
    1: base.bent_cigar,
    3: base.zakharov,
    4: base.rosenbrock,
    5: base.rastrigin,
    6: base.schaffer_f7,
    7: base.lunacek,
    8: base.rastrigin,
    9: base.levy,
    10: base.modified_schwefel,
}

HYBRIDS: dict[int, Blend] = {
    11: ((base.zakharov, 2), (base.rosenbrock, 4), (base.rastrigin, 4)),
    12: ((base.ellipsoid, 3), (base.modified_schwefel, 3), (base.bent_cigar, 4)),
    13: ((base.bent_cigar, 3), (base.rosenbrock, 3), (base.lunacek, 4)),
    14: ((base.ellipsoid, 2), (base.ackley, 2), (base.schaffer_f7, 2), (base.rastrigin, 4)),
    15: ((base.bent_cigar, 2), (base.hgbat, 2), (base.rastrigin, 3), (base.rosenbrock, 3)),
    16: ((base.schaffer_f6, 2), (base.hgbat, 2), (base.rosenbrock, 3), (base.modified_schwefel, 3)),
    17: (
        (base.katsuura, 1),
        (base.ackley, 2),
        (base.griewank_rosenbrock, 2),
        (base.modified_schwefel, 2),
        (base.rastrigin, 3),
    ),
    18: (
        (base.ellipsoid, 2),
        (base.ackley, 2),
        (base.rastrigin, 2),
        (base.hgbat, 2),
        (base.discus, 2),
    ),
    19: (
        (base.bent_cigar, 2),
        (base.rastrigin, 2),
        (base.griewank_rosenbrock, 2),
        (base.weierstrass, 2),
        (base.schaffer_f6, 2),
    ),
    20: (
        (base.hgbat, 1),
        (base.katsuura, 1),
        (base.ackley, 2),
        (base.rastrigin, 2),
        (base.modified_schwefel, 2),
        (base.schaffer_f7, 2),
    ),
}

COMPOSITIONS: dict[int, tuple[Component, ...]] = {
    21: (
        Component(whole(base.rosenbrock), 10),
        Component(whole(base.ellipsoid), 20, 1e-6),
        Component(whole(base.rastrigin), 30),
    ),
    22: (
        Component(whole(base.rastrigin), 10),
        Component(whole(base.griewank), 20, 10),
        Component(whole(base.modified_schwefel), 30),
    ),
    23: (
        Component(whole(base.rosenbrock), 10),
        Component(whole(base.ackley), 20, 10),
        Component(whole(base.modified_schwefel), 30),
        Component(whole(base.rastrigin), 40),
    ),
    24: (
        Component(whole(base.ackley), 10, 10),
        Component(whole(base.ellipsoid), 20, 1e-6),
        Component(whole(base.griewank), 30, 10),
        Component(whole(base.rastrigin), 40),
    ),
    25: (
        Component(whole(base.rastrigin), 10, 10),
        Component(whole(base.happy_cat), 20),
        Component(whole(base.ackley), 30, 10),
        Component(whole(base.discus), 40, 1e-6),
        Component(whole(base.rosenbrock), 50),
    ),
    26: (
        Component(whole(base.schaffer_f6), 10, 5e-4),
        Component(whole(base.modified_schwefel), 20),
        Component(whole(base.griewank), 20, 10),
        Component(whole(base.rosenbrock), 30),
        Component(whole(base.rastrigin), 40, 10),
    ),
    27: (
        Component(whole(base.hgbat), 10, 10),
        Component(whole(base.rastrigin), 20, 10),
        Component(whole(base.modified_schwefel), 30, 2.5),
        Component(whole(base.bent_cigar), 40, 1e-26),
        Component(whole(base.ellipsoid), 50, 1e-6),
        Component(whole(base.schaffer_f6), 60, 5e-4),
    ),
    28: (
        Component(whole(base.ackley), 10, 10),
        Component(whole(base.griewank), 20, 10),
        Component(whole(base.discus), 30, 1e-6),
        Component(whole(base.rosenbrock), 40),
        Component(whole(base.happy_cat), 50),
        Component(whole(base.schaffer_f6), 60, 5e-4),
    ),
    29: (Component(HYBRIDS[15], 10), Component(HYBRIDS[16], 30), Component(HYBRIDS[17], 50)),
    30: (Component(HYBRIDS[15], 10), Component(HYBRIDS[18], 30), Component(HYBRIDS[19], 50)),
}

CEC2017 = Suite(
    year=2017,
    dims=(10, 30, 50, 100),
    biases={number: 100.0 * number for number in (*SIMPLE, *HYBRIDS, *COMPOSITIONS)},
    simple=SIMPLE,
    hybrids=HYBRIDS,
    compositions=COMPOSITIONS,
)
