"""Errors, checks of arguments, limits, timing and MPI helpers."""
