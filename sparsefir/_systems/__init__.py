"""Plants, patterns, FIR controllers and norms."""
