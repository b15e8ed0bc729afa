"""The constrained problems of CEC2006. Variables and constraints keep the report's numbers."""
