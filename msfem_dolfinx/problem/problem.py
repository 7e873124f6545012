"""The fine problem c u_t - div(κ∇u) = f(x, t, u)."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..linalg.distributed import require_indices
from ..linalg.ownership import adopt
from ..mesh.geometry import owned_cells
from ..mesh.lattice import faulted, is_whole_box
from ..mesh.numbering import is_cellwise, is_on_facets
from ..mesh.pieces import joined_by
from ..mesh.sides import boundary_facets
from ..support.arguments import Default, integer, one_of
from ..support.errors import InputError
from ..support.parallel import Array, Indices, Mask
from .boundary import Boundary
from .cell_boundary import CellBoundary
from .coefficients import AtMidpoints, as_kappa, cell_values, in_cells, two_point
from .conditions import Dirichlet, Flux, Robin
from .faces import Edits, Faces, inconsistency
from .facet_elements import facet_spread
from .forms import Forms
from .given import Amount, NodalData, material
from .laws.advection import OPEN
from .laws.equation import Equation
from .laws.terms import Coupling, Laws, laws_of, separated
from .operators import Operators
from .schedule import Timed, distinct
from .source import Source
from .source.symbols import Symbols
from .spaces import require_supported
from .wells import Locator, Well, as_numbers

DEFAULT_MASS = Default("consistent")
ELEMENTS = {"nodal": ("Lagrange", 1), "cells": ("DG", 0)}


class InitialState(ABC):
    """One that follows from the rest of its problem."""

    @abstractmethod
    def of(self, problem: "Problem") -> Array:
        """Its values at the owned nodes."""


class Problem(Operators):
    """d/dt [c storage] - div(κ mobility (∇u + gravity)) + div(velocity u) = source.

    Constants and Functions may change between solves, and nothing is compiled again. After a change
    of κ, c or a Robin side's transfer, a solve has other matrices than this object's, and a basis
    for the former ones is refused. `solution.problem` has those that were used.

    Args:
        V: A scalar space in 2D or 3D: Lagrange of degree 1, or DG 0 for cell-centred elements.
        kappa: A number, a `Function`, a UFL expression or a NumPy function of `x`. A vector is a
            diagonal tensor. A cell in which it has layers gets their effective tensor. A function
            of `u` or `t` is written as a source is.
        source: A number, a UFL expression, or a function that returns one and whose parameters
            are named from `x`, `t` and `u`.
        initial: The state at t = 0, or Newton's first guess for a steady problem: a number, a
            `Function`, a UFL expression, a NumPy function of `x`, or a `SteadyState`.
        bcs: `DirichletBC`, `Dirichlet`, `Flux` and `Robin` conditions. Other facets have no flow.
            Where they meet, a value holds over a flux and over an earlier value, and fluxes add up.
        quadrature_degree: For the source.
        capacity: c, as any scalar that `kappa` takes; 1 by default. One in `u` means c(u) u_t.
        mass: `"consistent"`, or `"lumped"`, which keeps u within the bounds of its data. If it is
            not given, a run starts over with the lumped one where the other breaks those bounds.
        wells: A `Well` for each name.
        probes: A point for each name, at which u is recorded.
        face_edits: Those of a deck that `read_field` has read with its `connections`.
        mobility: A factor on κ. This and the next take what `source` takes.
        storage: What c multiplies in place of u. It never falls as u rises.
        gravity: A constant vector that is added to ∇u.
        velocity: A vector that carries u, or a function of `x` and `t` that gives one in UFL. In a
            `Coupled` it may be the name of a field, whose flux it then is.
        coupling: Set by `Coupled`.

    Attributes:
        V: The fine space.
        kappa: κ as a piecewise constant `Function`.
        capacity: c as a piecewise constant `Function`, or None where it is 1.
    """

    _at_nodes = False

    def __init__(
        self,
        V: fem.FunctionSpace,
        kappa: Any,
        source: Any = 0.0,
        initial: Any = 0.0,
        bcs: Sequence[Any] = (),
        *,
        quadrature_degree: int = 2,
        capacity: Any = None,
        mass: str = DEFAULT_MASS,
        wells: Mapping[str, Well] | None = None,
        probes: Mapping[str, ArrayLike] | None = None,
        face_edits: Edits | None = None,
        mobility: Any = None,
        storage: Any = None,
        gravity: ArrayLike | None = None,
        velocity: Any = None,
        coupling: Coupling | None = None,
    ) -> None:
        require_supported(V)
        for name, given in (("wells", wells), ("probes", probes)):
            if not isinstance(given, Mapping | None):
                raise InputError(f"{name} must be a dict, with a name for each")
        bcs = list(bcs) if isinstance(bcs, Iterable) else bcs
        self.wells, probes = dict(wells or {}), dict(probes or {})
        symbols = Symbols(V, coupling.symbols, coupling.name) if coupling else Symbols(V)
        medium = {"kappa": kappa, "capacity": capacity, "mobility": mobility, "storage": storage}
        medium = separated(medium, symbols)
        kappa, capacity, self.coupling = medium["kappa"], medium["capacity"], coupling
        self._again = partial(
            Problem,
            V=V,
            source=source,
            initial=initial,
            bcs=bcs,
            quadrature_degree=quadrature_degree,
            mass=mass,
            wells=self.wells,
            probes=probes,
            face_edits=face_edits,
            gravity=gravity,
            velocity=velocity,
            coupling=coupling,
            **medium,
        )
        self.laws, sides, wells = laws_of(self._again.keywords, symbols, coupling)
        self.V, self.mesh, self.comm = V, V.mesh, V.mesh.comm
        self.owned: int = V.dofmap.index_map.size_local
        self.dofs: int = V.dofmap.index_map.size_global
        if not coupling:  # else the whole has done so
            adopt(self, V.mesh)
        require_indices(self.comm, self.dofs, "the fine nodes")
        stencil = 3**V.mesh.topology.dim
        require_indices(self.comm, stencil * self.owned, "one rank's entries of A")
        one_of("mass", mass, ("consistent", "lumped"))
        self.cellwise, self.on_facets = is_cellwise(V), is_on_facets(V)
        boxes = not (self.cellwise or self.on_facets or V.mesh.ufl_cell().is_simplex)
        self.on_edges = bool(boxes and self.laws and self.laws.advects)  # see `Network`
        self.bcs, self.edited = bcs, bool(face_edits or faulted(V.mesh))
        # One value in each cell makes M diagonal as it is.
        if self.laws and mass == "consistent" and mass is not DEFAULT_MASS:
            raise InputError('with laws or several fields the mass is lumped, and not "consistent"')
        self.lumped = (mass == "lumped" or bool(self.laws)) and not (
            self.cellwise or self.on_facets
        )
        self.may_lump = mass is DEFAULT_MASS and not (self.cellwise or self.laws)
        self.materials = {
            name: material(name, value, V.mesh)
            for name, value in (("kappa", kappa), ("capacity", capacity))
        }
        self.kappa = self.laminate = as_kappa(V.mesh, self.materials["kappa"])
        if self.cellwise and self.kappa.ufl_shape and self._is_averaged("kappa"):
            sampled = as_kappa(V.mesh, AtMidpoints(self.materials["kappa"]))
            self.kappa = sampled if inconsistency(sampled) else two_point(self.laminate)
        self.capacity = None if capacity is None else _as_capacity(V, self.materials["capacity"])
        degree = integer("quadrature_degree", quadrature_degree)
        formulas = self.laws.formulas.values() if self.laws else ()
        options = self.lumped, self.capacity, self._at_nodes, symbols, formulas
        self.source = Source(V, source, degree, *options)
        self.source.spread = facet_spread(V, self.kappa) if self.on_facets else None
        if face_edits and not self.cellwise:
            raise InputError("face_edits need cell-centred elements, which are DG 0")
        self.faces = Faces(V, self.kappa, face_edits) if self.cellwise else None
        locator = Locator(V, self.kappa, self.faces, self.on_edges)
        self.boundary = (
            CellBoundary(V, sides, wells, locator)
            if self.cellwise
            else Boundary(V, sides, wells, locator, self.lumped or self.on_facets, self._at_nodes)
        )
        if self.laws:
            self._admit(self.laws)
        self.probes = {str(name): locator.probe(f"probes.{name}", x) for name, x in probes.items()}
        self.places = self._places()
        self._successor: Problem | None = None
        self.free_dofs: int = self.dofs - self.comm.allreduce(len(self.boundary.fixed))
        self.forms = Forms(V, self.kappa)
        if isinstance(initial, fem.DirichletBC):
            raise InputError("the initial state cannot be a DirichletBC: that goes in bcs")
        self.derives_start = isinstance(initial, InitialState)
        self._initial: Any = initial
        self._derived: tuple[Array, Array | None] = np.zeros(0), None
        if not self.derives_start:
            self._initial = NodalData("the initial state", V, initial, np.arange(self.owned))

    @property
    def parts(self) -> list["Problem"]:
        """As a `Coupled` has one for each field."""
        return [self]

    def split(self, values: Array) -> Array:
        return values[None]

    @cached_property
    def equation(self) -> Equation:
        """The discrete one, where there are `laws`."""
        return Equation(self)

    def facets_of(self, term: int) -> Indices | None:
        """Those of a term of the boundary, if it is a side."""
        side = self.bcs[term] if term < len(self.bcs) else None
        return self.boundary.facets(side) if isinstance(side, Dirichlet | Flux | Robin) else None

    def valued_facets(self) -> dict[int, Indices]:
        """Those of each side with a value, by the number of its term."""
        sides = enumerate(self.bcs)
        return {k: self.boundary.facets(side) for k, side in sides if isinstance(side, Dirichlet)}

    def jumps(self, end: float) -> Array:
        """The times in (0, end) at which the data is known to jump, ascending.

        Raises:
            InputError: If a table does not cover the run.
        """
        functions = [
            *self.boundary.schedules(),
            *self.source.followed,
        ]
        known = [f.jumps(end) for f in functions if isinstance(f, Timed)]
        return distinct([*known, self.source.jumps(end)], end)

    @property
    def at_nodes(self) -> "Problem":
        """The same with its data sampled and not integrated, which names it in stored files."""
        differs = self.boundary.beyond_nodes or self.source.is_narrow or self.averaged
        return self._sampled if differs and not self._at_nodes else self

    @cached_property
    def averaged(self) -> list[str]:
        """Those of `kappa` and `capacity` that some cells' midpoints would not stand for."""
        return [name for name in self.materials if self._is_averaged(name)]

    def at_midpoints(self) -> "Problem":
        """The same with κ and c sampled, and so as simple in their Constants as they were given."""
        return self.renewed(**self._marked(self.materials))

    @cached_property
    def _sampled(self) -> "Problem":
        medium: dict[str, Any] = {"kappa": self.kappa, "capacity": self.capacity}
        medium |= self._marked(self.averaged)
        with warnings.catch_warnings(action="ignore"):
            return _AtNodes(**self._again.keywords | medium)

    @cached_property
    def pieces(self) -> tuple[int, Indices]:
        """How many groups of nodes exchange nothing, and the group of each owned node."""
        if is_whole_box(self.mesh) and not self.edited:
            return 1, np.zeros(self.owned, dtype=np.int32)
        dofmap = self.V.dofmap
        count, labels = (
            self.faces.pieces if self.faces else joined_by(dofmap.list, dofmap.index_map)
        )
        return count, labels[: self.owned]

    def cut_off(self, held: Indices) -> tuple[int, Mask]:
        """How many pieces of the mesh hold none of these owned nodes, and which nodes they hold."""
        count, labels = self.pieces
        loose = self.comm.allreduce(np.bincount(labels[held], minlength=count)) == 0
        return int(loose.sum()), loose[labels]

    def given(self, name: str) -> Any:
        """An argument that it was made with."""
        return self._again.keywords[name]

    def renewed(self, **changes: Any) -> "Problem":
        """The same problem, with κ, c and the transfers copied anew from what was given."""
        return self._again(**changes)

    def is_current(self) -> bool:
        """Whether κ, c, the transfers and the wells' places are still as they were. Collective."""
        if self._places() != self.places or not self.source.is_current():
            return False
        pairs = [(given(0.0), copy) for given, copy in self.boundary.coefficients]
        pairs += zip(self._in_laws(), self._laws_with, strict=True) if self.laws else []
        cells = owned_cells(self.mesh)
        for name, given in self.materials.items():
            if not isinstance(given, Real | None):
                read = partial(in_cells, self.mesh, given, name)
                now, copy = read()[:cells], cell_values(self._in_cells(name))[:cells]
                # A function that draws random numbers never repeats itself, and means its first.
                if self._differ([(now, copy)]) and not self._differ([(now, read()[:cells])]):
                    return False
        return not self._differ(pairs)

    def current(self) -> "Problem":
        """This problem, or a renewed one if it is no longer current. Collective.

        It is not renewed in place, as earlier solutions and bases still stand on its matrices.
        """
        if self.is_current():
            return self
        if self._successor is None or not self._successor.is_current():
            self._successor = self.renewed()
        return self._successor

    def initial_values(self) -> Array:
        """The nodal interpolant of the initial state, with the Dirichlet values imposed."""
        values = self._derived_start() if self.derives_start else self._initial(0.0)
        values[self.boundary.fixed] = self.boundary.values(0.0)
        return values

    def data(self) -> Array:
        """What the source and the boundary conditions take from Constants and Functions."""
        held = self.source.data()
        held += self.boundary.values(0.0), self.boundary.load(0.0)
        return np.concatenate([np.zeros(0), *map(np.ravel, held)])

    def function(self, values: Array, into: fem.Function | None = None) -> fem.Function:
        """The function with these values at the owned nodes."""
        function = fem.Function(self.V, name="u") if into is None else into
        function.x.array[: self.owned] = values
        function.x.scatter_forward()
        return function

    def _admit(self, laws: Laws) -> None:
        """Tell the boundary what the laws have taken over."""
        boundary, self._laws_with = self.boundary, [np.copy(data) for data in self._in_laws()]
        for k, term in enumerate(boundary.terms):
            if f"flux {k}" in laws.formulas:
                term.data = Amount(term.name, 0.0)
        for name, value in laws.injected.items():
            boundary.inject(name, value)
        if "velocity" in laws.formulas:
            rest = boundary_facets(self.mesh)[0]
            for k in range(len(self.bcs)):
                rest = rest if (held := self.facets_of(k)) is None else np.setdiff1d(rest, held)
            boundary.name_too([OPEN] * bool(self.comm.allreduce(len(rest))))

    def _in_laws(self) -> list[Array]:
        """Parts of the laws are worked out once, with these."""
        return [*self.source.data(), np.asarray(getattr(self.given("gravity"), "value", 0.0))]

    def _in_cells(self, name: str) -> Any:
        return self.laminate if name == "kappa" else self.capacity

    def _is_averaged(self, name: str) -> bool:
        given = self.materials[name]
        if not callable(given) or (
            isinstance(given, fem.Function) and is_cellwise(given.function_space)
        ):
            return False
        first, again = (in_cells(self.mesh, AtMidpoints(given), name) for _ in range(2))
        differs = self._differ([(first, cell_values(self._in_cells(name)))])
        return differs and not self._differ([(first, again)])

    def _marked(self, names: Iterable[str]) -> dict[str, AtMidpoints]:
        given = self.materials
        return {name: AtMidpoints(given[name]) for name in names if callable(given[name])}

    def _places(self) -> list:
        return as_numbers([(well.at, well.to) for well in self.wells.values()])

    def _differ(self, pairs: list[tuple[Array, Array]]) -> bool:
        same = all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
        return bool(self.comm.allreduce(not same))

    def _derived_start(self) -> Array:
        then, values = self._derived
        data = np.append(self.data(), [function(0.0) for function in self.source.followed])
        if self._differ([(data, then)]) or values is None:
            self._derived = data, (values := self._initial.of(self))
        return values.copy()


class _AtNodes(Problem):
    _at_nodes = True


def _as_capacity(V: fem.FunctionSpace, capacity: Any) -> fem.Function:
    function = as_kappa(V.mesh, capacity, name="capacity")
    if function.ufl_shape:
        raise InputError("capacity must be a scalar, not a tensor")
    function.name = "capacity"
    return function
