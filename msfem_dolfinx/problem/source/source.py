"""The source in UFL, as terms g(t) s whose amplitudes are worked out before each assembly."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import (
    extract_arguments,
    extract_coefficients,
    extract_constants,
    extract_type,
)
from ufl.core.expr import Expr

from ...linalg.distributed import Matrix
from ...support.errors import InputError
from ...support.parallel import Array
from ..given import require_pointwise
from ..schedule import SAME_TIME, Window, distinct, just_before, mean
from .narrow import integrated, is_polynomial, own_rule
from .rate import Rate
from .reaction import Reaction
from .signals import Signal, is_uniform
from .symbols import HOW_TO_WRITE, Followed, Symbols
from .terms import ONE, Splitter

Integrand = Callable[[Callable[[Expr], Expr], Expr, Expr], Expr]


class Term(NamedTuple):
    """`constant` times `shape`. Assembly keeps the Constant at the `amplitude`, or at 1."""

    amplitude: Signal | None
    constant: fem.Constant
    shape: Expr


class Source:
    """f in UFL, in terms of one state `u`, one `time` and one `step` that assembly sets.

    Attributes:
        expression: f as it was given.
        split: The same, written as its terms.
        forcing: The terms whose shapes hold neither u nor t.
        is_separable: Whether those are all, so that the shapes need to be assembled only once.
        moves: Whether some term holds x and t in a way that cannot be separated.
        followed: The Python functions of t that f holds.
        is_narrow: Whether some of the forcing is averaged, as the quadrature would miss it.
        spread: What the elements do to each assembled vector, if anything.
    """

    spread: Matrix | None = None

    def __init__(
        self,
        V: fem.FunctionSpace,
        source: Any,
        quadrature_degree: int,
        lumped: bool = False,
        capacity: fem.Function | None = None,
        sampled: bool = False,
        symbols: Symbols | None = None,
        laws: Collection[Expr] = (),
    ) -> None:
        """`laws` are other formulas in the same `symbols`, whose changes with time count as its."""
        self._symbols = symbols = symbols or Symbols(V)
        self.V, self.quadrature_degree, self.lumped = V, quadrature_degree, lumped
        self.capacity = ONE if capacity is None else capacity
        mesh, self.u, self.fields, self._laws = V.mesh, symbols.u, symbols.fields, list(laws)
        self.time, self.step = symbols.time, fem.Constant(mesh, 0.0)
        self._now, self._length = self.time.value, self.step.value  # a view is slow to make
        # Marking the measure lets one compiled form serve all cells, or DEIM's few.
        self.dx = ufl.dx(1, domain=mesh, degree=quadrature_degree)
        self.splitter = split = Splitter(self.fields, self.time)
        self.expression = source = _without_small_powers(self._checked(source))
        self.is_narrow = False
        if not sampled:
            source = self._integrated(source)
        self.split = sum((a * s for a, s in split.terms(source)), ufl.as_ufl(0.0))
        if lumped:
            self.dx = ufl.dx(1, domain=mesh, scheme="vertex", degree=1)
            source = decided_inside_cells(source, mesh)
        self.depends_on_u = split.holds_u(source)
        self.depends_on_time = any(map(split.holds_time, [source, *laws]))
        constants = (c for part in (source, *laws) for c in extract_constants(part))
        self._followed = [c for c in dict.fromkeys(constants) if isinstance(c, Followed)]
        self.followed = [constant.function for constant in self._followed]

        terms = [
            Term(Signal(a, self.time) if split.holds_time(a) else None, fem.Constant(mesh, 1.0), s)
            for a, s in split.terms(source)
        ]
        varying = [split.holds_u(term.shape) or split.holds_time(term.shape) for term in terms]
        self.forcing = [term for term, varies in zip(terms, varying, strict=True) if not varies]
        self.is_separable, self.moves = not any(varying), any(split.moves(t.shape) for t in terms)
        self._forced = {term.amplitude for term in self.forcing}
        self._varying = [term for term, varies in zip(terms, varying, strict=True) if varies]
        self._terms = terms if self.depends_on_time else []
        self._evaluated = _summed(terms) if self._terms else source
        self._window: Window | None = None
        shapes = [*(term.shape for term in self._terms), *laws]
        inner = (part for shape in shapes for part in self._uniform_parts(shape))
        self._inner = [Signal(part, self.time) for part in dict.fromkeys(inner)]
        self._alone: fem.Constant | None = None
        self._reactions: dict[Integrand, Reaction] = {}

    def __call__(self, u: Expr) -> Expr:
        return ufl.replace(self._evaluated, {self.u: u})

    def reaction(self, integrand: Integrand) -> Reaction:
        """The forms for what a scheme makes of f. They are compiled once."""
        if integrand not in self._reactions:
            step = self.step / self.capacity
            self._reactions[integrand] = Reaction(self, integrand(self, self.u, step))
        return self._reactions[integrand]

    def spread_out(self, vector: Array) -> Array:
        return self.spread @ vector if self.spread else vector.copy()

    def set_step(self, length: float) -> None:
        self._length[...] = length

    def set_time(self, time: float) -> None:
        self._now[...] = time
        for constant in self._followed:
            constant.value[...] = constant.function(self._inside(time))
        for term in self._terms:
            term.constant.value[...] = (
                self.amplitude(term.amplitude, time)
                if self._alone is None
                else term.constant is self._alone
            )

    @contextmanager
    def averaged(self, window: Window | None) -> Iterator[None]:
        """Within this, an amplitude that switches takes its mean over a step."""
        before, self._window = self._window, window
        try:
            yield
        finally:
            self._window = before

    def amplitudes(self, time: float) -> Array:
        """Those of the `forcing`."""
        return np.array([self.amplitude(term.amplitude, time) for term in self.forcing])

    @contextmanager
    def alone(self, term: int) -> Iterator[None]:
        """Within this, the amplitudes are 0, but for that of this term of the `forcing`."""
        self._alone = self.forcing[term].constant if self._terms else None
        try:
            yield
        finally:
            self._alone = None

    def shapes(self) -> Array:
        """∫ s v dx for each term of the `forcing`, as rows."""
        rows = np.zeros((len(self.forcing), self.V.dofmap.index_map.size_local))
        for row, chosen in zip(rows, self.forcing, strict=True):
            for term in self.forcing:
                term.constant.value[...] = term is chosen
            row[:] = self._forcing.assembled()
        return rows

    @property
    def varying(self) -> Expr | None:
        """f less the `forcing`, if anything is left."""
        return _summed(self._varying) if self._varying else None

    @cached_property
    def unforced(self) -> Reaction | None:
        """f less the `forcing`, if that is costly: an exponential of x doubles an assembly."""
        costly = (extract_type(term.shape, ufl.classes.MathFunction) for term in self.forcing)
        return Reaction(self, _summed(self._varying)) if self._varying and any(costly) else None

    def signals(self, forcing: bool = True) -> list[Signal]:
        """The functions of t alone that f is made of, with or without the forcing's amplitudes."""
        terms = [t for t in self._terms if forcing or not any(t is s for s in self.forcing)]
        return [term.amplitude for term in terms if term.amplitude] + self._inner

    def jumps(self, end: float) -> Array:
        """The times in (0, end) at which f may jump, ascending."""
        return distinct([signal.jumps(end) for signal in self.signals()], end)

    def data(self) -> list[Array]:
        """What f takes from the user's Constants and Functions."""
        parts = [self.expression, *self._laws]
        constants = [c for part in parts for c in extract_constants(part)]
        functions = [f for part in parts for f in extract_coefficients(part)]
        values = [c.value for c in constants if not (c is self.time or isinstance(c, Followed))]
        return values + [f.x.array for f in functions if not self.splitter.holds_u(f)]

    def is_current(self) -> bool:
        """Whether what was averaged still has the data that it was averaged with. Collective."""
        if not self.is_narrow:
            return True
        same = all(map(np.array_equal, self._averaged_with, self.data()))
        return not self.V.mesh.comm.allreduce(not same)

    @cached_property
    def rate(self) -> Rate:
        return Rate(self, self.u)

    def telling_times(self, end: float) -> list[float]:
        """A few times at which f shows what it does in a run."""
        grid = np.linspace(0, just_before(end), 1025)
        peaks = [grid[np.nan_to_num(abs(signal(grid))).argmax()] for signal in self.signals()]
        return sorted({0.0, *peaks, *([0.37 * end] if peaks else [])})

    def amplitude(self, amplitude: Signal | None, time: float) -> float:
        """Its value in the present stage."""
        if amplitude is None:
            return 1.0
        window = self._window
        if window and (amplitude.scheduled or (window.smooth and amplitude in self._forced)):
            return mean(amplitude, window)
        return float(amplitude(time))

    def _integrated(self, source: Expr) -> Expr:
        mesh, split, terms = self.V.mesh, self.splitter, []
        rule = own_rule(mesh, self.quadrature_degree, self.lumped)
        for amplitude, shape in split.terms(source):
            fixed = not (split.holds_u(shape) or split.holds_time(shape))
            if fixed and not is_polynomial(shape):
                used = decided_inside_cells(shape, mesh) if self.lumped else shape
                given, shape = shape, integrated(mesh, shape, used, rule)
                self.is_narrow |= shape is not given
            terms.append(amplitude * shape)
        if not self.is_narrow:
            return source
        self._averaged_with = [np.copy(values) for values in self.data()]
        return sum(terms, ufl.as_ufl(0.0))

    def _inside(self, time: float) -> float:
        """A step that starts or ends on a jump takes the value that holds within it."""
        if self._window is None:
            return time
        stop = max(span[2] for span in self._window.spans)
        return time * (1 - SAME_TIME if time > stop * (1 - 1e-9) else 1 + SAME_TIME)

    def _uniform_parts(self, expression: Expr) -> list[Expr]:
        if not self.splitter.holds_time(expression):
            return []
        if is_uniform(expression):
            return [expression]
        return [
            part for operand in expression.ufl_operands for part in self._uniform_parts(operand)
        ]

    @cached_property
    def _forcing(self) -> Reaction:
        return Reaction(self, _summed(self.forcing))

    def _checked(self, source: Any) -> Expr:
        mesh = self.V.mesh
        if callable(source) and not isinstance(source, Expr):
            source = self._symbols.traced(source)
        if isinstance(source, Real | ufl.classes.RealValue | ufl.classes.Zero):
            source = fem.Constant(mesh, float(source))
        if not isinstance(source, Expr) or source.ufl_shape or source.ufl_free_indices:
            raise InputError(
                f"the source must be a real number or a scalar UFL expression, not {source!r:.60}. "
                f"It may also be a function. {HOW_TO_WRITE}"
            )
        if extract_type(source, ufl.classes.ComplexValue):
            raise InputError("the source is complex; only real scalars are supported")
        if extract_arguments(source):
            raise InputError("the source holds a trial or test function: write lambda u: ...")
        require_pointwise("the source", source, mesh)
        derivatives = extract_type(source, ufl.classes.CompoundDerivative)
        if any(map(self.splitter.holds_u, derivatives)):
            raise InputError("a source that holds derivatives of u is not supported")
        return source


def _summed(terms: list[Term]) -> Expr:
    return sum((term.constant * term.shape for term in terms), ufl.as_ufl(0.0))


def decided_inside_cells(source: Expr, mesh: Any) -> Expr:
    """A vertex may lie on the edge of a region. Each cell then takes the side that it is on."""
    conditions = extract_type(source, ufl.classes.BinaryCondition)
    if not any(extract_type(c, ufl.classes.SpatialCoordinate) for c in conditions):
        return source
    x, dim = ufl.SpatialCoordinate(mesh), mesh.geometry.dim
    midpoint = fem.Function(fem.functionspace(mesh, ("DG", 0, (dim,))))
    midpoint.interpolate(lambda points: points[:dim])
    moved = {x: x + 1e-7 * (midpoint - x)}
    return ufl.replace(source, {c: ufl.replace(c, moved) for c in conditions})


def _without_small_powers(source: Expr) -> Expr:
    """Write u**3 as u*u*u: C's pow would double the cost of assembly."""
    products = {}
    for power in extract_type(source, ufl.classes.Power):
        base, exponent = power.ufl_operands
        if isinstance(exponent, ufl.classes.IntValue) and 2 <= int(exponent) <= 6:
            products[power] = math.prod([base] * int(exponent))
    return ufl.replace(source, products) if products else source
