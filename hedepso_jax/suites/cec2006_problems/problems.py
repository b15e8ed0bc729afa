"""The CEC2006 problems by number, each with its box and its best known value.

Liang, Runarsson, Mezura-Montes, Clerc, Suganthan, Coello Coello and Deb, "Problem definitions and
evaluation criteria for the CEC 2006 special session on constrained real-parameter optimization".
"""

from hedepso_jax.core import checks
from hedepso_jax.problem.problem import Problem
from hedepso_jax.suites.cec2006_problems import g01_to_g12 as early
from hedepso_jax.suites.cec2006_problems import g13_to_g18 as middle
from hedepso_jax.suites.cec2006_problems import g19_to_g24 as late
from hedepso_jax.suites.design import Design

_ABOVE_ZERO = 1e-6  # for the report's 0 < x, since a box includes its faces

_G22_BOUNDS: list[tuple[float, float]] = [
    (0, 2e4),
    *[(0, 1e6)] * 3,
    *[(0, 4e7)] * 3,
    *[(100, 299.99), (100, 399.99), (100.01, 300), (100, 400), (100, 600)],
    *[(0, 500)] * 3,
    *[(0.01, 300), (0.01, 400)],
    *[(-4.7, 6.25)] * 5,
]

DESIGNS = {
    1: Design(
        "quadratic, 9 inequalities",
        [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)],
        -15.0,
        early.g01_cost,
        early.g01_limits,
    ),
    2: Design(
        "many minima, 2 inequalities",
        [(_ABOVE_ZERO, 10)] * 20,
        -0.80361910412559,
        early.g02_cost,
        early.g02_limits,
    ),
    3: Design(
        "a product, 1 equality",
        [(0, 1)] * 10,
        -1.00050010001,
        early.g03_cost,
        equalities=early.g03_balances,
    ),
    4: Design(
        "quadratic, 6 inequalities",
        [(78, 102), (33, 45)] + [(27, 45)] * 3,
        -30665.53867178332,
        early.g04_cost,
        early.g04_limits,
    ),
    5: Design(
        "cubic, 2 inequalities, 3 equalities",
        [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2,
        5126.4967140071,
        early.g05_cost,
        early.g05_limits,
        early.g05_balances,
    ),
    6: Design(
        "cubic, 2 inequalities",
        [(13, 100), (0, 100)],
        -6961.81387558015,
        early.g06_cost,
        early.g06_limits,
    ),
    7: Design(
        "quadratic, 8 inequalities",
        [(-10, 10)] * 10,
        24.30620906818,
        early.g07_cost,
        early.g07_limits,
    ),
    8: Design(
        "many minima, 2 inequalities",
        [(0, 10)] * 2,
        -0.0958250414180359,
        early.g08_cost,
        early.g08_limits,
    ),
    9: Design(
        "polynomial, 4 inequalities",
        [(-10, 10)] * 7,
        680.630057374402,
        early.g09_cost,
        early.g09_limits,
    ),
    10: Design(
        "linear, 6 inequalities",
        [(100, 1e4)] + [(1000, 1e4)] * 2 + [(10, 1000)] * 5,
        7049.24802052867,
        early.g10_cost,
        early.g10_limits,
    ),
    11: Design(
        "quadratic, 1 equality",
        [(-1, 1)] * 2,
        0.7499,
        early.g11_cost,
        equalities=early.g11_balances,
    ),
    12: Design(
        "quadratic, on 729 balls, 1 inequality",
        [(0, 10)] * 3,
        -1.0,
        early.g12_cost,
        early.g12_limits,
    ),
    13: Design(
        "exponential, 3 equalities",
        [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3,
        0.053941514041898,
        middle.g13_cost,
        equalities=middle.g13_balances,
    ),
    14: Design(
        "logarithmic, 3 equalities",
        [(_ABOVE_ZERO, 10)] * 10,
        -47.7648884594915,
        middle.g14_cost,
        equalities=middle.g14_balances,
    ),
    15: Design(
        "quadratic, 2 equalities",
        [(0, 10)] * 3,
        961.715022289961,
        middle.g15_cost,
        equalities=middle.g15_balances,
    ),
    16: Design(
        "rational, 38 inequalities",
        [(704.4148, 906.3855), (68.6, 288.88), (0, 134.75), (193, 287.0966), (25, 84.1988)],
        -1.90515525853479,
        middle.g16_cost,
        middle.g16_limits,
    ),
    17: Design(
        "linear with jumps, 4 equalities",
        [(0, 400), (0, 1000), (340, 420), (340, 420), (-1000, 1000), (0, 0.5236)],
        8853.53967480648,
        middle.g17_cost,
        equalities=middle.g17_balances,
    ),
    18: Design(
        "quadratic, 13 inequalities",
        [(-10, 10)] * 8 + [(0, 20)],
        -0.866025403784439,
        middle.g18_cost,
        middle.g18_limits,
    ),
    19: Design(
        "cubic, 5 inequalities", [(0, 10)] * 15, 32.6555929502463, late.g19_cost, late.g19_limits
    ),
    20: Design(
        "linear, with no known feasible point, 6 inequalities, 14 equalities",
        [(0, 10)] * 24,
        0.2049794002,
        late.g20_cost,
        late.g20_limits,
        late.g20_balances,
    ),
    21: Design(
        "linear, 1 inequality, 5 equalities",
        [(0, 1000), (0, 40), (0, 40), (100, 300), (6.3, 6.7), (5.9, 6.4), (4.5, 6.25)],
        193.724510070035,
        late.first_variable,
        late.g21_limits,
        late.g21_balances,
    ),
    22: Design(
        "linear, 1 inequality, 19 equalities",
        _G22_BOUNDS,
        236.430975504001,
        late.first_variable,
        late.g22_limits,
        late.g22_balances,
    ),
    23: Design(
        "linear, 2 inequalities, 4 equalities",
        [(0, most) for most in (300, 300, 100, 200, 100, 300, 100, 200)] + [(0.01, 0.03)],
        -400.0551,
        late.g23_cost,
        late.g23_limits,
        late.g23_balances,
    ),
    24: Design(
        "linear, 2 inequalities",
        [(0, 3), (0, 4)],
        -5.50801327159536,
        late.g24_cost,
        late.g24_limits,
    ),
}


def cec2006(number: int) -> Problem:
    """A constrained problem of the CEC2006 suite (Liang et al., 2006), of 2 to 24 variables.

    Equalities have the competition's tolerance of 1e-4, and `optimum` is the report's best known
    value at that tolerance. For g20 that is the value of an infeasible point.

    Args:
        number: the official number, from 1 to 24.

    Example:
        >>> import hedepso_jax as hp
        >>> problem = hp.suites.cec2006(13)
        >>> problem.name, problem.dim, round(problem.optimum, 4)
        ('cec2006/g13', 5, 0.0539)
    """
    number = checked_number(number)
    return DESIGNS[number].as_problem(full_name(number))


def checked_number(number: int) -> int:
    """Return `number` as an int, if the suite has such a problem."""
    number = checks.whole(number, "The CEC2006 problem number")
    if number not in DESIGNS:
        raise ValueError(f"CEC2006 has no g{number}. Choose from g01 to g24.")
    return number


def full_name(number: int) -> str:
    """With two digits, as in the report."""
    return f"cec2006/g{number:02}"
