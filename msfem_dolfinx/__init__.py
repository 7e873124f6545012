"""Multiscale finite elements for high-contrast reaction-diffusion, on FEniCSx."""

from mpi4py import MPI  # noqa: F401
