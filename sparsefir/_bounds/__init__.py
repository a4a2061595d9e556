"""Proofs that no controller can meet a goal."""
