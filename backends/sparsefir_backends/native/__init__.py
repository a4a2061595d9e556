"""Our own primal-dual interior-point method, on NumPy and SciPy."""
