"""Descent on a sparse plant: on a small projection of it, or else by sparse solves."""
