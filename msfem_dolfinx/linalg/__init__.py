"""Linear algebra on NumPy arrays, done by PETSc and LAPACK."""
