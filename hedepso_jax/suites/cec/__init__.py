"""The bound-constrained suites of CEC2017 and CEC2022, as the organisers' code computes them."""
