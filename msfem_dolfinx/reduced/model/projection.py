"""From snapshots to the arrays of a reduced model: POD, then Galerkin projection."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ...deim.pod import pod_of
from ...estimate.scale import Scale
from ...linalg.distributed import Matrix, Multiple, combination
from ...offline.lifting import extensions
from ...problem.closed import is_closed
from ...problem.problem import Problem
from ...stepping.functionals import Functionals
from ...stepping.schemes import Stage
from ...stepping.setting import Setting
from ...support.parallel import Array, largest, norm, total
from .family import Expansion, Family, materials
from .pointwise import constant_values, quadrature_points
from .residual import PREFIX, drawn_rows, operator_rows
from .runs import Runs
from .sampling import candidate_cells, fitted_points
from .span import Span, stacked, subtract
from .stage_table import boundary_data, boundary_sketch, mixer

# What is kept of the snapshots, as a share of the first tolerance, so that it can be tightened.
RESERVE = 0.03
# The source's tolerance as a share of the states'. A tipping point magnifies its error more.
SOURCE_SHARE = 0.1
# A state is held at most this much better in one norm than in the other. Beside a last state that
# is flat, the energy of earlier ones would else be resolved down to round-off.
LOPSIDED = 100


class Snapshot(NamedTuple):
    """A state, by its coordinates in the spans, with what the source needs at it."""

    state: Array
    lifted: Array
    weight: float
    source: Array
    source_size: float
    constants: Array
    values: Array


class Projection:
    """Gathers snapshots, and makes the arrays of a model from those so far.

    Attributes:
        doubts: Of parameters that change nothing, or whose effect could not be followed.
        halved_data: The model's `data` for the `halved` steps.
    """

    def __init__(self, runs: Runs, tolerance: float, halved: Runs | None = None) -> None:
        self._runs, self._tolerance, self._family = runs, tolerance, runs.family
        family, stages, self._comm = runs.family, runs.stages, runs.family.problem.comm
        expanded = {
            "initial": family.expand(lambda problem: [problem.initial_values()]),
            "boundary": family.expand(lambda p: boundary_sketch(p, stages), replicated=True),
            "operators": family.expand(self._relative_materials),
        }
        self._expansions = {name: expansion for name, (expansion, _) in expanded.items()}
        expanded["source"] = runs.expansion, runs.converged
        self.doubts = _doubts(family, expanded)
        self.is_smooth = all(converged for _, converged in expanded.values())
        self._operators = list(map(runs.kept, self._expansions["operators"].samples))
        self._problem = problem = runs.central.problem
        self._tabulate(halved)
        self._sources, self._snapshots = Span(self._comm, problem.owned), list[Snapshot]()
        self._states: Span | None = None

    def add(self, values: Array, setting: Setting, states: Sequence[tuple[Array, Stage]]) -> None:
        """Take the fine states of the run at these values, while the Constants hold them."""
        problem = self._problem
        source = setting.problem.source
        rows = np.array([u for u, _ in states])
        initial = rows[0] if setting.duration else None
        scales = [Scale(problem, u, initial) for u in rows]
        if self._states is None:
            self._start(scales[-1])
        assert self._states is not None
        # Each state counts by its own size in the norm that it is smaller in, but one that is
        # nearly nothing does not count for more than a tenth of the last would.
        norms = np.array([(s.energy, s.l2) for s in scales]) / self._units
        sizes = np.maximum(norms.min(axis=1), norms.max(axis=1) / LOPSIDED)
        weights = 1 / np.maximum(sizes, max(0.1 * sizes[-1], 1e-100))
        lifted = total(self._comm, rows[:, problem.boundary.fixed] @ self._values.rows.T)
        subtract(rows, lifted, self._liftings)
        rows *= weights[:, None]
        found = self._states.add(rows, RESERVE * self._tolerance)
        found /= weights[:, None]
        if not len(self._states):  # the liftings hold all so far, and a model needs an unknown
            filler = mixer(problem, np.arange(problem.owned), 1)
            filler[:, problem.boundary.fixed] = 0.0
            found = np.zeros((len(rows), self._states.add(filler * self._units[1], 1e-9).size))
        # The source is taken at the states as they are kept, so that the two agree exactly.
        np.matmul(found, self._states.rows, out=rows)
        subtract(rows, -lifted, self._liftings)
        constants = []
        for row, (_, stage) in zip(rows, states, strict=True):
            with source.averaged(stage.window):
                row[:] = setting.reaction.assemble(row, stage.when)
            constants.append(constant_values(setting.reaction))
        lengths = np.array([norm(self._comm, row) for row in rows])
        lengths = np.maximum(lengths, max(1e-3 * lengths.max(), 1e-300))
        tolerance = RESERVE * SOURCE_SHARE * self._tolerance
        rows /= lengths[:, None]
        sources = self._sources.add(rows, tolerance)
        for parts in zip(found, lifted, weights, sources, lengths, constants, strict=True):
            self._snapshots.append(Snapshot._make([*parts, values]))

    def projected(self, tolerance: float) -> tuple[dict[str, Array], Array]:
        """The arrays of a model, and its functions as rows."""
        assert self._states is not None
        comm, problem, offsets = self._comm, self._problem, self._offsets
        weighted = stacked([s.weight * s.state for s in self._snapshots], len(self._states))
        varying = weighted[:, offsets:]
        modes = pod_of(MPI.COMM_SELF, varying, tolerance**2 * len(weighted)).modes
        modes = modes if len(modes) else np.eye(varying.shape[1])[:1]
        free = np.vstack([self._states.rows[:offsets], modes @ self._states.rows[offsets:]])
        functions = np.vstack([free, self._liftings])

        def projections(multiply: Callable[[Array], Array]) -> Array:
            return total(comm, np.array([multiply(row) for row in free]) @ functions.T)

        functionals = [Functionals(problem, self._indicators) for problem in self._operators]
        measured = np.array([total(comm, each.rows @ functions.T) for each in functionals])
        arrays = {
            f"{name}/{part}": array
            for name, expansion in self._expansions.items()
            for part, array in expansion._asdict().items()
        } | {
            "mass": np.array([projections(problem.mass.__matmul__) for problem in self._operators]),
            "stiffness": np.array([projections(problem.outflow) for problem in self._operators]),
            "drain": measured[:, functionals[0].drain],
            "readings": np.delete(measured, functionals[0].drain, axis=1),
            "loads": total(comm, self._loads.rows @ free[:, problem.boundary.loaded].T),
            "data": self._data,
        }
        lifted = total(comm, self._initial[:, problem.boundary.fixed] @ self._values.rows.T)
        stored = np.array([problem.mass @ u for u in self._initial - lifted @ self._liftings])
        mass = projections(problem.mass.__matmul__)[:, : len(free)]
        arrays["start"] = np.hstack([np.linalg.solve(mass, total(comm, free @ stored.T)).T, lifted])
        tests = np.vstack([free, functionals[0].shares @ functionals[0].tests])

        missed = self._initial - arrays["start"] @ functions
        missed = np.array([problem.mass @ u for u in missed])
        loads = np.zeros((len(self._loads), problem.owned))
        loads[:, problem.boundary.loaded] = self._loads.rows
        rows, counts = drawn_rows(self._operators, functions, [loads, self._sources.rows, missed])
        tested = np.hstack([self._sources.rows @ tests.T, (rows @ self._sources.rows.T).T])
        arrays |= self._sampled(functions, total(comm, tested), SOURCE_SHARE * tolerance)
        arrays["from_points"], at_rows = np.split(arrays["from_points"], [len(tests)], axis=1)
        residual = operator_rows(self._operators, functions, rows, counts) | {
            "from_points": at_rows,
            "misfit": arrays.pop("misfit"),
            "loads": total(comm, rows @ loads.T).T,
            "missed": total(comm, rows @ missed.T).T,
        }
        return arrays | {PREFIX + name: array for name, array in residual.items()}, functions

    def _sampled(self, functions: Array, tested: Array, tolerance: float) -> dict[str, Array]:
        """`tested` has a row for each of the sources' modes, with all that is needed of it."""
        assert self._states is not None
        if not len(self._sources):  # the source has been zero so far
            none = np.zeros(0, dtype=int)
            return {
                "to_points": functions[:, none],
                "cells": self._runs.cell_keys[none],
                "places": none,
                "from_points": tested,
                "misfit": np.zeros((0, 0)),
            }
        problem, snapshots, comm = self._problem, self._snapshots, self._comm
        points, runs = quadrature_points(problem), self._runs
        candidates = candidate_cells(problem, runs.cell_keys, self._sources.rows, len(points))
        shapes = problem.V.element.basix_element.tabulate(0, points)[0, :, :, 0]
        nodes, function = problem.V.dofmap.list[candidates.cells], problem.function(functions[0])

        def at_points(rows: Array) -> Array:
            values = [
                (problem.function(row, function).x.array[nodes] @ shapes.T).ravel() for row in rows
            ]
            return candidates.gathered(
                problem, np.reshape(values, (len(rows), len(nodes) * len(points)))
            )

        keys = np.repeat(candidates.keys, len(points))
        places = np.tile(np.arange(len(points)), len(candidates.keys))
        fields = runs.fields(self._expansions["operators"].samples, keys, places)
        states = stacked([s.state for s in snapshots], len(self._states)) @ at_points(
            self._states.rows
        )
        states += np.array([s.lifted for s in snapshots]) @ at_points(self._liftings)
        shares = self._expansions["operators"](
            self._family.scaled(np.array([s.values for s in snapshots]))
        )
        kernel = runs.kernel(128)
        values = [
            kernel(u, np.tensordot(share, fields, 1), s.constants) / s.source_size
            for u, share, s in zip(states, shares, snapshots, strict=True)
        ]
        sources = stacked([s.source for s in snapshots], len(self._sources))
        fitted = fitted_points(np.array(values), sources @ tested, tolerance)
        chosen, from_points, misfit = comm.bcast(fitted)
        to_points = at_points(functions)[:, chosen]
        return {
            "to_points": to_points,
            "cells": keys[chosen],
            "places": places[chosen],
            "from_points": from_points,
            "misfit": misfit,
        }

    def _start(self, scale: Scale) -> None:
        """Weigh the two norms alike, and begin with what an offset of u needs."""
        problem, self._units = self._problem, (scale.energy or 1.0, scale.l2 or 1.0)
        weigh = _metric(problem, *self._units)
        self._states = Span(self._comm, problem.owned, weigh)
        offset = 1 - total(self._comm, self._values.rows.sum(axis=1)) @ self._liftings
        # The liftings may hold all of a constant, or the Dirichlet values may rule it out.
        allowed = largest(self._comm, offset[problem.boundary.fixed]) < 1e-9
        needed = largest(self._comm, offset) > 1e-6
        if allowed and needed and not is_closed(problem, self._runs.central.duration):
            offset[problem.boundary.fixed] = 0.0
            self._states.add(
                offset[None] / self._comm.allreduce(offset @ weigh(offset)) ** 0.5, 1e-6
            )
        self._offsets = len(self._states)

    def _tabulate(self, halved: Runs | None) -> None:
        """The initial states and the stages' data at the samples, and the liftings of that data."""
        family, problem, comm = self._family, self._problem, self._comm
        boundary = problem.boundary
        indicators = [(term.kind, term.nodes, term.unit) for term in boundary.holding[1:]]
        self._indicators = sparse.csc_array(extensions(problem, indicators).T)
        self._values = Span(comm, len(boundary.fixed))
        self._loads = Span(comm, len(boundary.loaded))
        initial = []
        for values in self._expansions["initial"].samples:
            with family.at(values) as varied:
                initial.append(varied.initial_values())
                _amplitudes(self._values, initial[-1][boundary.fixed], comm)
        tables = [self._table(runs) for runs in (self._runs, halved) if runs]
        self._data, self.halved_data = (
            np.array(
                [
                    np.hstack(
                        [stacked(given, len(self._values)), stacked(loads, len(self._loads)), flows]
                    )
                    for given, loads, flows in table
                ]
            )
            for table in (tables[0], tables[-1])
        )
        self._initial = np.array(initial)
        lifted = [("value", boundary.fixed, row) for row in self._values.rows]
        self._liftings = extensions(problem, lifted)

    def _table(self, runs: Runs) -> list[tuple[Sequence[Array], ...]]:
        """For each sample: the amplitudes of each stage's values and loads, and its flows."""
        table: list[tuple[Sequence[Array], ...]] = []
        for values in self._expansions["boundary"].samples:
            with self._family.at(values) as varied:
                data = boundary_data(varied, runs.stages, Functionals(varied, self._indicators))
                rows = [
                    (
                        _amplitudes(self._values, given, self._comm),
                        _amplitudes(self._loads, load, self._comm),
                        flows,
                    )
                    for given, load, flows in data
                ]
            table.append(tuple(zip(*rows, strict=True)))
        return table

    def _relative_materials(self, problem: Problem) -> list[Array]:
        """Each coefficient over the given problem's, as a low κ matters like a high one."""
        ours = [abs(array) for array in materials(self._family.problem)]
        ratios = [
            new / np.where(old > 0, old, old.max(initial=0) or 1)
            for new, old in zip(materials(problem), ours, strict=True)
        ]
        return [*ratios, np.ones(int(self._comm.rank == 0))]


def _metric(problem: Problem, energy: float, l2: float) -> Callable[[Array], Array]:
    """Multiplies by the matrix of a norm that counts this energy and this L² norm as 1 each."""
    comm, mass = problem.comm, problem.l2_mass
    volume = comm.allreduce(problem.volumes.sum())
    shares = problem.volumes / volume
    factor, mass = (mass.factor, mass.matrix) if isinstance(mass, Multiple) else (1.0, mass)
    matrix = Matrix(combination((energy**-2, problem.diffusion.mat), (factor / l2**2, mass.mat)))

    def weigh(u: Array) -> Array:
        # At high contrast A leaves more round-off of an offset than a nearly flat u has energy.
        mean = comm.allreduce(shares @ u)
        image = matrix @ (u - mean)
        image += (mean * volume / l2**2 - comm.allreduce(image.sum())) * shares
        return image

    return weigh


def _amplitudes(span: Span, vector: Array, comm: MPI.Comm) -> Array:
    """The coordinates of boundary data, in patterns that grow to hold it."""
    if not (length := norm(comm, vector)):
        return np.zeros(0)
    known = total(comm, span.rows @ vector)
    if norm(comm, vector - known @ span.rows) <= 1e-9 * length:
        return known
    return length * span.add(vector[None] / length, 1e-10)[0]


def _doubts(family: Family, expanded: dict[str, tuple[Expansion, bool]]) -> list[str]:
    rough = [
        f"the {name} data is not smooth in the parameters, as where one moves a jump, so the model "
        "may be wrong between its tests: use `sweep`"
        for name, (_, converged) in expanded.items()
        if not converged
    ]
    used = [e.degrees[abs(e.weights).max(axis=1) > 1e-9] for e, _ in expanded.values()]
    return rough + [
        f"{name} changes nothing: the problem must hold the Constant itself, not its value"
        for name, degrees in zip(family.names, np.vstack(used).T, strict=True)
        if not degrees.any()
    ]
