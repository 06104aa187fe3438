"""Inference, written once for every estimator."""
