"""Flows, probes and the stored amount: linear functionals of a state.

The flow through a side with a value is the residual M u' + A u - N - load, tested with a function
that is 1 on that side and 0 on the others. On the fine grid that function marks the side's nodes.
A multiscale solution leaves a residual inside too, so there it is the side's lifting. The error of
the flow is then the product of two energy errors.
"""

import numpy as np
from scipy import sparse

from ..linalg.distributed import columns
from ..problem.boundary_terms import Term
from ..problem.offset import dominant_offset, offset_of
from ..problem.problem import Problem
from ..problem.schedule import Window
from ..support.parallel import Array, extremes, total

# The round-off in a flow is up to four times its typical size, so at this share it nears 1 %.
NOISY = 0.0025
# A u that varies by less than this share of its offset is at rest, and has no flows to spoil.
AT_REST = 1e-10


class Functionals:
    """The functionals of a problem. A flow has an entry for each term, and one for the source.

    With x = `rows` @ u, they are d/dt x[content] + x[drain] + `loads(t)` + `shares` @ `tests` @ N.

    Args:
        problem: Its sides, wells and probes are measured.
        indicators: Those of a `Lifting`, if the states are not fine solutions.
        steady: Whether to leave the content at zero, which spares the mass matrix.

    Attributes:
        tests: The function 1, then the test functions, as rows.
        mix: How much of what each test reads of the residual belongs to each flow.
        shares: How much of what each test reads of the source belongs to each flow.
        rows: The functionals of u. `content`, `drain`, `probes` and `stored` index them.
    """

    def __init__(
        self, problem: Problem, indicators: sparse.csc_array | None = None, steady: bool = False
    ) -> None:
        self._problem, boundary, owned = problem, problem.boundary, problem.owned
        terms, count = boundary.terms, len(boundary.terms) + 1
        tested = [term for term in boundary.holding if term.kind == "value"]
        if indicators is None:
            tests = columns(owned, [(term.nodes, np.ones(len(term.nodes))) for term in tested])
        else:
            tests, tested = indicators, boundary.holding[1:]
        self.tests = sparse.vstack([sparse.csr_array(np.ones((1, owned))), tests.T], "csr")
        self.mix = np.zeros((count, len(tested) + 1))
        self.mix[[terms.index(term) for term in tested], range(1, len(tested) + 1)] = 1.0
        if indicators is not None and boundary.holding:  # the test functions add up to 1
            self.mix[terms.index(boundary.holding[0])] = [1.0] + [-1.0] * len(tested)
        self.shares = -self.mix
        self.shares[-1, 0] = 1.0

        none = np.zeros(0, dtype=np.int32), np.zeros(0)
        robin = [none if term.transfer is None else (term.nodes, term.transfer) for term in terms]
        transfers, combine = columns(owned, [*robin, none]).T, sparse.csr_array(self.mix)
        functions = [self.tests[[k]].toarray().ravel() for k in range(1, len(tested) + 1)]
        # A 1 is known exactly. As a product it would hold round-off in proportion to κ.
        stiffness = [transfers.sum(axis=0), *map(problem.outflow, functions)]
        mass = np.zeros((len(stiffness), owned))
        if not steady:
            mass[:] = [problem.lumped_mass, *(problem.mass @ f for f in functions)]
        parts = [
            combine @ sparse.csr_array(mass),
            combine @ sparse.csr_array(np.array(stiffness)) - transfers,
            columns(owned, problem.probes.values()).T,
            sparse.csr_array(problem.lumped_mass[None]),
        ]
        self.rows = sparse.vstack(parts, "csr")
        self.content, self.drain = slice(count), slice(count, 2 * count)
        self.probes, self.stored = slice(2 * count, -1), -1

        self._steady, self._separable, self._others = np.zeros(count), [], []
        for term in boundary.loading:
            if not term.data.timed:
                self._steady += self._effect(term, term(0.0))
            elif term.separable:
                self._separable.append((term, self._effect(term, term.shape)))
            else:
                self._others.append(term)

    def loads(self, time: float, window: Window | None = None) -> Array:
        """What the fluxes, the ambient values and the rates add to the flows."""
        flows, end = self._steady, window.integrals.end if window else time
        for term, effect in self._separable:
            flows = flows + term.amount(term.within(time, end), window) * effect
        for term in self._others:
            flows = flows + self._effect(term, term(term.within(time, end), window))
        return flows

    def round_off_warning(self, u: Array, flow: float) -> str | None:
        """Say if the last bits of u, which κ magnifies, may be a sizeable share of `flow`."""
        comm = self._problem.comm
        squares = total(comm, self.rows[self.drain].power(2).sum(axis=1))
        noise = np.finfo(float).eps * abs(offset_of(comm, u)) * np.sqrt(squares.max())
        if not noise > NOISY * flow or dominant_offset(comm, u, AT_REST):
            return None
        low, high = extremes(comm, u)
        return (
            f"u is near {low:.3g} and varies by only {high - low:.2g}, so at this contrast "
            "round-off may put the flows off by a per cent or more: state the problem for u less "
            "that offset"
        )

    def _effect(self, term: Term, load: Array) -> Array:
        readings = total(self._problem.comm, self.tests[:, term.nodes] @ load)
        flows = -self.mix @ readings
        flows[self._problem.boundary.terms.index(term)] += readings[0]
        return flows
