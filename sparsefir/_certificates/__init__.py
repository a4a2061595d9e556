"""Proofs that a closed loop meets a bound: how each is found, and how it is checked."""
