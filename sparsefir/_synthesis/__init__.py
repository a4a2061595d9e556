"""The algorithms that design controllers."""
