"""Numerical routines on bare state-space systems."""
