"""The algorithms that HeDE-PSO is compared with, by family."""

from hedepso_jax.search.algorithm import Algorithm


class Rival(Algorithm):
    """The base of them all. Many converge while ε is still large, and are then stuck outside."""

    relax_constraints: bool = False
