"""A process for iminuit, which fails beside minionpy: that takes over its C++ exceptions."""

import joblib


def in_another_process(function):
    return joblib.Parallel(n_jobs=2)([joblib.delayed(function)()])[0]
