"""The command line. Only `commands` and `report` import JAX, so help and bad files are quick."""
