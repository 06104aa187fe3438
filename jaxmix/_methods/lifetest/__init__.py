"""Mixtures of two exponential lifetimes (Miller, 1964)."""
