"""The algorithms that HeDE-PSO is compared with, by family."""
