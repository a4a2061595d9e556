"""The asv suite. ``python -m benchmarks suite`` runs it."""
