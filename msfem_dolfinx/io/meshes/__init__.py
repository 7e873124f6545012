"""Readers of Gmsh and XDMF meshes."""
