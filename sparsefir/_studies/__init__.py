"""Comparisons of backends: studies, the processes that run them, their rows and their report."""
