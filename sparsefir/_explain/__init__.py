"""Results in words: what was found, and what to try next."""
