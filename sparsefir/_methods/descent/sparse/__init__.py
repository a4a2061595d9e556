"""How a descent evaluates sparse plants: by sparse solves, with no dense matrix of their order."""
