"""The fine problem, in UFL: its coefficients, source, boundary conditions and norms."""
