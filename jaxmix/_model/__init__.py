"""The model layer: samples, families, constraints and guarded numerics."""
