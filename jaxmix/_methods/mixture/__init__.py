"""Maximum likelihood for a finite mixture of any family."""
