"""The offset of u, as 293 is in kelvin. At high contrast, A u would magnify its round-off.

Stages solve for a change of u, so only the products with A and the norms meet an offset. Both take
it off here.
"""

from mpi4py import MPI

import numpy as np

from ..linalg.distributed import Matrix
from ..support.parallel import Array, extremes, largest, total


def offset_of(comm: MPI.Comm, u: Array) -> float:
    """The entry of a distributed vector that is nearest to zero, or zero if it has both signs."""
    low, high = extremes(comm, u)
    return max(low, 0.0) + min(high, 0.0)


def variation(comm: MPI.Comm, u: Array) -> Array:
    return u - offset if (offset := offset_of(comm, u)) else u


def dominant_offset(comm: MPI.Comm, u: Array, share: float = 1.0) -> float:
    """The offset of a vector that varies by less than this `share` of it, and else zero."""
    level = offset_of(comm, u)
    return level if largest(comm, u - level) < share * abs(level) else 0.0


def diffused(comm: MPI.Comm, diffusion: Matrix, u: Array) -> Array:
    """The product with a matrix that sees no offset of u, nor of a function that tests it."""
    flux = diffusion @ variation(comm, u)
    sizes = abs(flux)
    defect, whole = total(comm, np.array([flux.sum(), sizes.sum()]))
    sizes *= defect / (whole or 1.0)
    flux -= sizes
    return flux
