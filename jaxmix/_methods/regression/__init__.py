"""Mixtures whose parameters may depend on covariates, and whose families may differ."""
