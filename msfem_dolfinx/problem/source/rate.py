"""The rate at which ETD takes the source to grow: a secant through a base level, or the tangent."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ...support.parallel import Array, largest
from .reaction import Reaction, derivative
from .signals import Signal, is_uniform


class Rate:
    """The paper's rate is f(u)/u, the secant through u = 0.

    Far from the solution, as in kelvin, that secant says nothing of it. So it goes through a level
    that belongs to the problem, and moves with it when u is offset.
    """

    def __init__(self, f: Callable[[Expr], Expr], u: fem.Function) -> None:
        mesh, self._f, self._u = u.function_space.mesh, f, u
        # Constants, as UFL would fold a literal zero and stumble on ln(0) or 1/0.
        self._base, self._tangent = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)
        try:
            self._plain = isinstance(f(ufl.as_ufl(0.0)), ufl.classes.Zero)
        except (ArithmeticError, ValueError):
            self._plain = False

    def __call__(self, u: Expr) -> Expr:
        f, base = self._f, self._base
        at_base, slope = (  # UFL's abs would corrupt a value that is itself an abs
            ufl.conditional(ufl.lt(ufl.max_value(value, -value), 1e300), value, 0.0)
            for value in (f(base), derivative(f, base))
        )
        change, distance = f(u) - at_base, u - base
        resolved = ufl.gt(abs(change) + abs(slope * distance), 1e-8 * abs(at_base))
        secant = ufl.conditional(resolved, change / distance, slope)
        if self._plain:
            return secant
        return ufl.conditional(ufl.gt(self._tangent, 0.5), derivative(f, u), secant)

    def choose(self, reaction: Reaction, initial: Array, times: list[float]) -> None:
        """Take the first that holds of: f(0) = 0; f(a) = 0, where f is written in u - a; the
        initial state reaches 0; it reaches a. If none does, take the tangent."""
        if self._plain:
            return
        comm, levels = self._u.function_space.mesh.comm, [0.0, *self._offset()]

        def is_equilibrium(level: float) -> bool:
            state = np.full(len(initial), level)
            return not any(largest(comm, reaction.rates(state, time)[0]) for time in times)

        def is_reached(level: float) -> bool:
            below, above = (largest(comm, np.maximum(s * (level - initial), 0)) for s in (1, -1))
            # Nearly so is enough: the nodes may just miss a level that the formula reaches.
            gap = -comm.allreduce(-abs(initial - level).min(initial=np.inf), op=max)
            return bool(below and above) or gap <= 0.1 * (below + above)

        tests = (is_equilibrium, is_reached)
        base = next((level for test in tests for level in levels if test(level)), None)
        self._base.value[...], self._tangent.value[...] = base or 0.0, base is None

    def _offset(self) -> list[float]:
        """The a, if f holds u only as u - a."""
        u = self._u
        parents = {
            n for n in unique_pre_traversal(self._f(u)) if any(o is u for o in n.ufl_operands)
        }
        if len(parents) != 1 or not isinstance(parent := parents.pop(), ufl.classes.Sum):
            return []
        others = [o for o in parent.ufl_operands if o is not u and is_uniform(o)]
        return [-float(Signal(other, None)(0.0)) for other in others]
