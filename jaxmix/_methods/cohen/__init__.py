"""Two normals by moments and by conditional optima (Cohen, 1967)."""
