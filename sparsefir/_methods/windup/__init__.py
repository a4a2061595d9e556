"""Anti-windup: `candidates` are ranked by `simulation`, and a `sector` LMI proves the best."""
