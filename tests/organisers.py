"""The CEC suites as minionpy computes them, from the organisers' code."""

import minionpy


def function(year, number, dim):
    """A function of a list of points.

    minionpy reloads its data only when the number or the dimension changes, whatever the year. So
    another function is evaluated first.
    """
    suite = getattr(minionpy, f"CEC{year}Functions")
    suite(4 if number == 3 else 3, 10)([[0.0] * 10])
    return suite(number, dim)
