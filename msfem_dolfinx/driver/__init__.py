"""`build_basis` and `solve`: what runs the parts below, and what it returns."""
