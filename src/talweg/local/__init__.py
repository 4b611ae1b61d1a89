"""What a model looks like near one point, and the way down from there. It needs NumPy and SciPy only."""
