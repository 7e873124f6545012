"""The DEIM approximation of the source, over all regions."""

import math
from functools import partial

import numpy as np
from scipy.linalg.blas import dnrm2

from ..linalg.projection import Projection
from ..mesh.numbering import node_coordinates, owned_ids
from ..offline.grid import CoarseGrid
from ..problem.problem import Problem
from ..stepping.setting import Setting
from ..support.errors import InputError
from ..support.parallel import Array, Indices, norm, total
from .interpolant import Interpolant
from .options import Deim
from .pod import orthonormalized, pod_of
from .sampler import Sampler
from .selection import Modes, scattered

# Nodes that only test the fit, in the whole domain and at the least in one region.
CHECKS, REGION_CHECKS = 64, 12


def error_scale(size: float, rate: float) -> float:
    """What an error in a source vector of this size is relative to.

    A source of size `rate` would change u by its own size over the run. One far under it needs no
    relative accuracy. One far over it needs more, as its errors have time to add up.
    """
    return min(max(size, 0.01 * rate), max(10 * rate, 0.01 * size)) if rate else size


class Approximation:
    """N(u) ≈ Φ (PᵀΦ)⁺ Pᵀ N(u) in each region. Global DEIM is the case of one region.

    With the guard, N is the source less its forcing: the fixed shapes, whose amplitudes are known.
    They follow the modes in `coefficients` and `projected`.
    """

    def __init__(self, problem: Problem, deim: Deim) -> None:
        self._deim, self._comm, self._owned = deim, problem.comm, problem.owned
        if deim.pod is not None and deim.pod.V != problem.V:
            raise InputError("the DEIM modes were trained in another function space than V")
        free = np.ones(problem.owned, dtype=bool)
        free[problem.boundary.fixed] = False
        self._fixed = problem.boundary.fixed
        groups: list[Indices | slice] = [slice(None)]
        if deim.regions is not None:
            grid = CoarseGrid(problem.mesh, deim.regions, "regions")
            region = grid.block(grid.position(node_coordinates(problem.V)[: problem.owned]))
            groups = [np.flatnonzero(region == k) for k in range(grid.blocks)]
        dofs = np.arange(*problem.V.dofmap.index_map.local_range)
        ids = owned_ids(problem.V)
        checks = max(CHECKS // len(groups), REGION_CHECKS) if deim.guard else 0
        self.regions: list[Interpolant] = []
        for members in groups:
            modes = Modes(self._comm, self._trained(members, free), dofs[members], ids[members])
            if self._comm.allreduce(int(free[members].sum())):
                spread = scattered(modes, free[members], checks)
                room = deim.max_modes if deim.guard else 0
                self.regions.append(Interpolant(modes, members, spread, deim.selection, room))
        self._source, self.shapes = problem.source, np.zeros((0, problem.owned))
        self.sampler = Sampler(problem)
        self._setting: Setting | None = None
        self._projection: Projection

    def attach(self, setting: Setting, projection: Projection) -> None:
        """Serve this scheme and these functions from now on."""
        moved = self._setting is None or projection is not self._projection
        if not moved and setting is self._setting:
            return
        self._setting, self._projection = setting, projection
        for region in self.regions if moved else ():
            region.projected = []
        if self._deim.guard and self._source.forcing:  # their Constants may have changed
            self.shapes = self._source.shapes()
            self.shapes[:, self._fixed] = 0.0
        self._projected_shapes = list(map(projection.restrict, self.shapes))
        self.sampler.use(setting.reaction, setting.unforced if self._deim.guard else None)
        self._refresh()

    def amplitudes(self, time: float) -> Array:
        return self._source.amplitudes(time) if len(self.shapes) else np.zeros(0)

    @property
    def modes(self) -> int:
        return sum(map(len, self.regions))

    def evaluate(self, u: Array, time: float) -> Array:
        """The coarse source vector. The samples stay for `misfit`."""
        self._samples = self.sampler.values(u, time)
        if len(self.shapes):
            amplitudes = self.amplitudes(time)
            if not self.sampler.part:
                self._samples -= amplitudes @ self._sampled_shapes
            self.coefficients = np.append(self.fit(self._samples), amplitudes)
        else:
            self.coefficients = self.fit(self._samples)
        return self.coefficients @ self.projected

    def fit(self, samples: Array) -> Array:
        if len(self.regions) == 1:
            return self.regions[0].fit @ samples
        return np.concatenate([region.fit @ samples[at] for region, at, _ in self._parts])

    def misfit(self) -> tuple[float, float]:
        """The estimated error of the last evaluation, and the size of its result."""
        samples, coefficients = self._samples, self.coefficients
        parts = [dnrm2(r.misfit(samples[at], coefficients[own])) for r, at, own in self._parts]
        if len(self.shapes):  # the whole source sets the scale, and the shapes may cancel the rest
            fitted, amplitudes = np.split(coefficients, [self.modes])
            along = amplitudes @ self._along
            coefficients = np.append(fitted + along, amplitudes @ self._across)
        return math.hypot(*parts), dnrm2(coefficients) if len(coefficients) else 0.0

    def learn(
        self, vector: Array, amplitudes: Array, rate: float, tolerance: float
    ) -> tuple[float, int]:
        """Compare with a vector that was assembled in full, and learn it where it is missed.

        Returns:
            The relative error before learning, and how many regions learned.
        """
        vector[self._fixed] = 0.0
        size = error_scale(norm(self._comm, vector), rate)
        if size in (0.0, np.inf):
            return size, 0
        if len(self.shapes):
            vector = vector - amplitudes @ self.shapes
        errors = [region.error(vector[region.members] / size) for region in self.regions]
        lengths = [norm(self._comm, error) for error in errors]
        # Learning somewhat under the tolerance costs no further assembly, and puts off the next.
        share, learned = 0.3 * tolerance / math.sqrt(len(errors)), 0
        for region, error, length in zip(self.regions, errors, lengths, strict=True):
            if length > share:
                if region.is_full:
                    region.start(region.modes.values[:0])
                    error = vector[region.members]
                if norm(self._comm, error):
                    region.learn(error)
                learned += 1
        if learned:
            self._refresh()
        return math.hypot(*lengths), learned

    def forget(self) -> None:
        for region in self.regions:
            region.start(region.modes.values[:0])
        self._refresh()

    def layers(self) -> tuple[Array, Indices]:
        """The regions' k-th modes together as column k, and how many each region has."""
        counts = np.array([len(region) for region in self.regions])
        layers = np.zeros((self._owned, counts.max()))
        for region in self.regions:
            layers[region.members, : len(region)] = region.modes.values.T
        return layers, counts

    def restore(self, layers: Array, counts: Indices) -> None:
        for region, count in zip(self.regions, counts, strict=True):
            region.start(layers[region.members, :count].T)
        self._refresh()

    def _trained(self, members: Indices | slice, free: np.ndarray) -> Array:
        pod, mask = self._deim.pod, free[members]
        if pod is None or not pod.snapshots:
            return np.zeros((0, len(mask)))
        regions = math.prod(self._deim.regions or ())
        allowance = (pod.tolerance**2 * pod.snapshots - pod.discarded) / regions
        modes = pod_of(self._comm, pod.weighted_modes()[:, members] * mask, allowance).modes
        return orthonormalized(self._comm, modes[: pod.max_modes])

    def _restrict(self, members: Indices | slice, values: Array) -> Array:
        vector = np.zeros(self._owned)
        vector[members] = values
        return self._projection.restrict(vector)

    def _refresh(self) -> None:
        self._parts, sample, mode = [], 0, 0
        for region in self.regions:
            region.project(partial(self._restrict, region.members))
            ends = sample + len(region.sampled), mode + len(region)
            self._parts.append((region, slice(sample, ends[0]), slice(mode, ends[1])))
            sample, mode = ends
        self.projected = np.reshape(
            [row for r in self.regions for row in r.projected] + self._projected_shapes,
            (self.modes + len(self.shapes), self._projection.owned),
        )
        if len(self.shapes):
            self._relate_shapes()
        sampled = np.concatenate([region.sampled for region in self.regions])
        self.sampler.aim(sampled, self._projection)

    def _relate_shapes(self) -> None:
        """Their samples, their parts along the modes, and a factor of the rest's Gram matrix."""
        if not self.sampler.part:
            samples = [r.modes.at(r.sampled, self.shapes[:, r.members]) for r in self.regions]
            self._sampled_shapes = np.vstack(samples).T
        along = [region.readings("shapes", self.shapes) for region in self.regions]
        self._along = total(self._comm, np.hstack(along))
        gram = total(self._comm, self.shapes @ self.shapes.T) - self._along @ self._along.T
        values, vectors = np.linalg.eigh(np.nan_to_num(gram))
        self._across = vectors * np.sqrt(np.maximum(values, 0.0))
