"""Backends for solvers that the benchmarks call more directly than the package does."""
