"""Boxes and lattices, the geometry, sides and pieces of a mesh, and its node numbers."""
