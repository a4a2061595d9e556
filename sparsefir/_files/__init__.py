"""Reading and writing plants, patterns, controllers and results."""
