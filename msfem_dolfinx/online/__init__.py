"""Online enrichment: local solves where the residual is large."""
