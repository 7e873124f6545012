"""Newton's steps through a storage that rises all at once, as latent heat does."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..support.parallel import Array


def limited_step(
    comm: MPI.Comm, stored: Callable[[Array], Array], passing: Array, u: Array, step: Array
) -> Array:
    """Stops each node where its storage takes far more than its slope promised.

    `passing` is about how much more flows out of each node in the stage, per unit of its value.
    """
    before = stored(u)
    slope = (stored(u + 1e-6 * step) - before) / 1e-6
    allowed, noise = abs(slope) + passing * abs(step), 1e-8 * abs(before)

    def excess(share: Array | float) -> np.ndarray:
        return abs(stored(u + share * step) - before) + passing * abs(share * step)

    over = ~(excess(1.0) <= 2 * allowed + noise)
    if not comm.allreduce(bool(over.any())):
        return step
    low, high = np.where(over, 0.0, 1.0), np.ones(len(u))
    for _ in range(20):
        within = excess(middle := (low + high) / 2) <= allowed
        low, high = np.where(within, middle, low), np.where(within, high, middle)
    return np.where(over, high, 1.0) * step
