"""What the user states: the coefficients, the boundary conditions and the checked ``Problem``."""
