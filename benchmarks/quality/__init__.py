"""The quality benchmark. ``python -m benchmarks.quality FOLDER`` runs it."""
