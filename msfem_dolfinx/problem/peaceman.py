"""Peaceman's equivalent radius: how far from a point source the exact u has the discrete value."""

import math
from functools import lru_cache

import numpy as np
from scipy.integrate import quad
from scipy.spatial import ConvexHull

from ..support.parallel import Array

# On a square lattice of five-point stencils, as shares of the spacing: the equivalent radius of a
# node, and the distance at which the exact u has its neighbour's value.
NODE = math.exp(-np.euler_gamma) / 8**0.5
NEIGHBOUR = math.exp(math.pi / 2 - np.euler_gamma) / 8**0.5
# The geometric mean distance between the points of a disc, over the root of its area.
SPREAD = math.exp(-1 / 4) / math.sqrt(math.pi)


def in_box(widths: Array, shares: Array, bilinear: bool) -> float:
    """For a source that is shared between two rows of values along each of two axes.

    Args:
        widths: The spacing along each, where κ is isotropic.
        shares: That of the second row, along each.
        bilinear: Whether the stencil is that of nodal elements, or has five points.
    """
    order = np.argsort(-widths)
    (long, short), apart = widths[order], 2 * shares[order] * (1 - shares[order])
    logarithms = _logarithms(float(f"{short / long:.6g}"), bilinear)
    return long * math.exp(
        np.array([1 - apart[0], apart[0]]) @ logarithms @ [1 - apart[1], apart[1]]
    )


def in_simplex(x: Array, shapes: Array) -> float:
    """For a source that its `shapes` share among vertices, at `x` in the plane across the well."""
    distances = np.linalg.norm(x[:, None] - x, axis=2)
    nearest = np.where(distances > 0.1 * distances.max(), distances, np.inf).min(axis=1)
    return math.exp(
        shapes @ np.log(np.maximum(NEIGHBOUR * distances, NODE * nearest.mean())) @ shapes
    )


def among_facets(x: Array, sharing: float) -> float:
    """For a source on all facets of so many cells, each with vertices like `x` in that plane."""
    return SPREAD * math.sqrt(sharing * ConvexHull(x).volume)


@lru_cache(maxsize=256)
def _logarithms(aspect: float, bilinear: bool) -> Array:
    """Of the distances that the lattice's Green's function gives offsets of 0 and 1 on each axis.

    The first axis has the spacing 1, and the second has `aspect`. The Fourier integral along the
    first is done in closed form.
    """

    def drop(m: int, n: int) -> float:
        def integrand(phi: float) -> float:
            wave = 4 * math.sin(phi / 2) ** 2
            along, across = aspect * (1 - bilinear * wave / 6), wave / aspect
            # The symbol is `across` at θ = 0, and `far` at θ = π.
            far = 4 * along + across * (1 - 2 * bilinear / 3)
            decay = (far**0.5 - across**0.5) / (far**0.5 + across**0.5)
            return (1 - decay**m * math.cos(n * phi)) / math.sqrt(far * across)

        marks = np.geomspace(aspect / max(m, 1), 3, 12)
        return 2 * quad(integrand, 0, math.pi, points=marks, limit=200)[0]

    own = math.log(100) - drop(100, 0)
    return own + np.array([[0.0, drop(0, 1)], [drop(1, 0), drop(1, 1)]])
