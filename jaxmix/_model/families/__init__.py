"""Component distributions."""
