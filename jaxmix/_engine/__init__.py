"""The engine: maximiser, derivatives, covariance, batches and the host boundary."""
