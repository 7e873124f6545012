"""A well in one cell: its equivalent radius, and what a jump in κ or a closed side near it does.

By the method of images, a jump at the distance d adds (ρ - 1) ln(1 / 2d) to the logarithm in the
well's index, where ρ is the cell's κ over the mean of both sides. Elements give a well the right d
only in the middle of its cell. So the index makes up the difference.
"""

from itertools import combinations

import basix
import numpy as np

from ..mesh.locate import facet_normals
from ..support.parallel import Array
from . import peaceman

# A facet is beside a well if the sine of their angle is under this. A well crosses the others.
BESIDE = 0.1
# A well is on a facet within this share of the distance from the cell's centre.
ON = 2e-6
# κ is averaged over a ring of so many points, whose radius is that share of the same distance.
RING, RADIUS = 72, 0.05
# A cell's own value may lie beyond the well's. The logarithm then keeps this share of its least.
LEAST = 0.1

_CIRCLE = np.exp(2j * np.pi * (np.arange(RING) + 0.37) / RING).view(float).reshape(-1, 2)


class NearWell:
    """A point of a well. All is worked out in the plane across it in which κ is isotropic.

    Args:
        shape: The kind of cell.
        elements: `"nodal"`; `"edges"`, which are nodal with five-point stencils; or `"cells"` or
            `"facets"`, which put a source in the middle.
        x: The cell's vertices, from the point.
        axes: Orthonormal columns across the well.
        shapes: The weights of the vertices that give the point.
        sharing: How many cells hold it.
        bore: The well's radius.

    Attributes:
        radius: The equivalent one.
        rings: Points around each facet and corner that counts, from the point.
    """

    def __init__(
        self,
        shape: basix.CellType,
        elements: str,
        x: Array,
        kappa: Array,
        axes: Array,
        shapes: Array,
        sharing: float,
        bore: float,
    ) -> None:
        values, turned = np.linalg.eigh(axes.T @ (kappa @ axes if kappa.ndim else kappa * axes))
        stretch, dim = np.sqrt(np.sqrt(values.prod()) / values), x.shape[1]
        flat, reference = x @ axes @ turned * stretch, basix.geometry(shape)
        centred = elements in ("cells", "facets")
        if elements == "facets":
            radius = peaceman.among_facets(flat, sharing)
        elif len(x) == dim + 1:
            radius = peaceman.in_simplex(flat, shapes)
        else:
            widths = np.linalg.norm((2 * reference - 1).T @ flat, axis=1) / 2 ** (dim - 1)
            across = np.argsort(widths)[-2:]
            places = (shapes @ reference)[across]
            shares = (abs(places - 0.5) > (1 - ON) / 2) / 2 if centred else places.clip(0, 1)
            radius = peaceman.in_box(widths[across], shares, bilinear=elements == "nodal")
        # In the plane the bore is an ellipse, whose mean radius counts.
        self.radius, radii = radius / stretch.mean(), (bore * stretch.mean(), radius)
        facets, back = np.array(basix.topology(shape)[dim - 1]), (axes @ turned / stretch).T
        self._find_images(x, x[facets], back, *radii, centred)

    def index(self, logarithm: float, kappas: Array, closed: bool) -> float:
        """What stands for 1 / `logarithm`.

        Args:
            kappas: Those on the `rings`, over the cell's own. They are 0 outside the mesh.
            closed: Whether nothing flows through the sides there.
        """
        ratios, inside, own, more = dict[tuple[int, ...], float](), 1.0, 1.0, 0.0
        for part, ring in zip(self._parts, kappas.reshape(-1, RING), strict=True):
            lacking = self._lacking[list(part)].min()
            ratios[part] = ratio = 1 / (ring.mean() if closed else ring[ring > 0].mean())
            if lacking == np.inf:  # the well lies on it, and a corner comes after its facets
                inside, own = (ring > 0).mean(), ratio
            elif len(part) == 1:
                more += (ratio - 1) * lacking
            else:
                more += (ratio + 1 - ratios[part[:1]] - ratios[part[1:]]) * lacking
        least = LEAST * logarithm * min([1.0, *ratios.values()]) / own
        return inside / max(logarithm + more / own, least)

    def _find_images(
        self, x: Array, corners: Array, back: Array, bore: float, equivalent: float, centred: bool
    ) -> None:
        """`corners` are those of each facet. `back` takes a vector in the plane to one in space."""
        normals, middles = facet_normals(corners), corners.mean(axis=1)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        beside = np.linalg.norm(normals @ np.linalg.qr(back.T)[0], axis=1) ** 2 > 1 - BESIDE**2
        normals, middles = normals[beside], middles[beside]
        heights = np.vecdot(normals, middles - x.mean(axis=0))
        normals /= (np.sign(heights) * np.linalg.norm(normals @ back.T, axis=1))[:, None]
        distances = np.vecdot(normals, middles)
        centres = distances - normals @ x.mean(axis=0)
        normals, places = normals @ back.T, middles @ np.linalg.pinv(back)
        on, shares = distances < ON * centres, (distances / centres).clip(max=1)
        # That of the image as the elements have it. Nodal ones go from their radius to the truth.
        seen = 2 * centres if centred else np.hypot(2 * distances, equivalent * (1 - shares) ** 0.5)
        lacking = np.log(np.maximum(seen, bore) / np.maximum(2 * distances, bore))
        # On a facet, a source is shared with the cell beyond, and is then in the middle of both.
        lacking = np.where(on, np.inf, lacking.clip(min=0) if on.any() else lacking)
        self._lacking, found = lacking, dict[tuple[int, ...], Array]()
        for k in np.flatnonzero(abs(lacking) > ON).tolist():
            found[k,] = places[k] + (distances[k] - normals[k] @ places[k]) * normals[k]
        for pair in map(list, combinations(np.flatnonzero(lacking > ON).tolist(), 2)):
            if abs(np.linalg.det(normals[pair])) > BESIDE:
                found[*pair] = np.linalg.solve(normals[pair], distances[pair])
        self._parts = list(found)
        ring = RADIUS * centres.min(initial=np.inf) * _CIRCLE
        self.rings = (np.reshape([*found.values()], (-1, 1, 2)) + ring) @ back
