"""Searches whose every iterate comes from a program that the backend solves."""
