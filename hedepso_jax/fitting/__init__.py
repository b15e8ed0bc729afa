"""Fits: least squares with no starting guess, and the errors of its answer."""
