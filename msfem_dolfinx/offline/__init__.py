"""The offline stage: from a problem and a coarse grid to a basis."""
