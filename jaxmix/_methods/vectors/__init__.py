"""Mixtures of multivariate normals: EM searches, and Newton's method finishes."""
