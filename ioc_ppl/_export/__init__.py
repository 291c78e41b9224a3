"""A learned cost, in the form that other solvers take."""
