"""Steady transport at a high Péclet number, where a limiter may flicker for ever."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from ..problem.laws.advection import Transport
from ..support.parallel import Array, largest
from .newton import Equations, Jacobian

# Iterations that need another Jacobian within this share of the range have stalled.
STALLED = 1e-2


@contextmanager
def calmed(
    comm: MPI.Comm,
    equations: Equations,
    jacobian: Jacobian,
    transports: list[Transport],
    tolerance: float,
) -> Iterator[Equations]:
    """The same equations, whose limiters `calm` at a stall. A unit is `tolerance` of a range."""
    latest = math.inf

    def residual(u: Array) -> Array:
        if jacobian.solve is None and latest < STALLED:
            equations.residual(u)  # so that the roughness is this state's
            for transport in transports:
                transport.calm()
        return equations.residual(u)

    def units(u: Array, change: Array) -> Array | float:
        nonlocal latest
        assert equations.units
        latest = tolerance * largest(comm, change / (found := equations.units(u, change)))
        return found

    try:
        yield equations._replace(residual=residual, units=units) if transports else equations
    finally:
        for transport in transports:
            transport.least = 0.0
