"""A design problem, the options and the state of a run, and its result."""
