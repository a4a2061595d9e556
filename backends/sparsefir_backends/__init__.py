"""Solver backends for sparsefir, found through the ``sparsefir.backends`` entry points."""
