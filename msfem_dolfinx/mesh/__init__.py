"""Boxes, the geometry of a mesh, and node numbers that no partition changes."""
