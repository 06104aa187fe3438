"""The methods: one estimator for each way of resolving a mixture."""
