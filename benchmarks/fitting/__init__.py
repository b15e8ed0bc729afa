"""What a right fit costs, beside SciPy, and whether its errors can be trusted."""
