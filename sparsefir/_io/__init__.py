"""Paths, text and atomic writes, which every layer may use."""
