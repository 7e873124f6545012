"""The local spaces that ship with the library.

A local space is a function of a `Neighborhood` and a count. It returns functions as columns, the
most useful first, and an eigenvalue for each, or NaN. The basis multiplies them by χ_i.
"""

from collections.abc import Callable

import numpy as np

from ..support.parallel import Array
from .neighborhood import Neighborhood
from .spectral import harmonic_modes, rescaled
from .submesh import Memo

LocalSpace = Callable[[Neighborhood, int], tuple[Array, Array]]

# Random snapshots beyond the number of modes. The spectrum of the paper's problem decays slowly,
# so it takes more than the usual handful.
SPARE_SNAPSHOTS = 12


def remembering(space: LocalSpace) -> LocalSpace:
    """Solve shifted copies of a neighborhood once. The space must not depend on the place."""
    memo = Memo[tuple[Array, Array]]()

    def remembered(patch: Neighborhood, count: int) -> tuple[Array, Array]:
        kappa_hat = np.log2(np.maximum(patch.kappa_hat, 1e-6 * patch.kappa_hat.max())) / 2**6
        digest = patch.digest(patch.chi, patch.rim + 2 * patch.held, kappa_hat, np.array([count]))
        return memo.get(digest, lambda: space(patch, count))

    return remembered


def gmsfem(neighborhood: Neighborhood, count: int, seed: int | None = None) -> tuple[Array, Array]:
    """The paper's spectral problem (5), on all harmonic snapshots or, with a seed, random ones."""
    snapshots = None
    if seed is not None:
        random = np.random.default_rng([seed, neighborhood.index])
        # Random fluxes through the rim favour the smooth functions, which random values do not.
        scale = (np.sqrt(neighborhood.stiffness.diagonal()) * neighborhood.rim)[:, None]
        loads = scale * random.standard_normal((len(scale), count + SPARE_SNAPSHOTS))
        balance = neighborhood.constants * scale
        loads -= balance @ (neighborhood.constants.T @ loads / balance.sum(axis=0)[:, None])
        snapshots = neighborhood.respond(loads)
    return harmonic_modes(neighborhood, neighborhood.spectral_weight(), count, snapshots)


def msgfem(neighborhood: Neighborhood, count: int) -> tuple[Array, Array]:
    """The harmonic functions that keep most energy under χ_i, and the response to a source."""
    weight = rescaled(neighborhood.stiffness, neighborhood.chi)
    functions, eigenvalues = harmonic_modes(neighborhood, weight, max(count - 1, 1))
    if count == 1:
        return functions, eigenvalues
    response = neighborhood.solve(neighborhood.volumes())
    place = min(max(int((eigenvalues == 0).sum()), 1), len(eigenvalues))
    return np.insert(functions, place, response, axis=1), np.insert(eigenvalues, place, np.nan)
