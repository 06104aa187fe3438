"""A likelihood that the user wrote."""
