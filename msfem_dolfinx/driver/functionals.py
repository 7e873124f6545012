"""Flows, probes and the stored amount: linear functionals of a state, and their observer.

The flow through a side with a value is the residual M u' + A u - N - load, tested with a function
that is 1 on that side and 0 on the others. On the fine grid that function marks the side's nodes.
A multiscale solution leaves a residual inside too, so there it is the side's lifting. The error of
the flow is then the product of two energy errors.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..mesh.numbering import owned_ids
from ..offline.lifting import columns
from ..problem.boundary_terms import Term
from ..problem.offset import dominant_offset, offset_of
from ..problem.problem import Problem
from ..problem.schedule import Window
from ..stepping.discretization import Discretization, Stored
from ..stepping.integrator import Step
from ..support.errors import InputError
from ..support.parallel import Array, extremes, scrambled, total
from .observers import Observer
from .solution import Record, Solution, State

# The most past states that a scheme combines.
DEPTH = 6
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
        self._mix = np.zeros((count, len(tested) + 1))
        self._mix[[terms.index(term) for term in tested], range(1, len(tested) + 1)] = 1.0
        if indicators is not None and boundary.holding:  # the test functions add up to 1
            self._mix[terms.index(boundary.holding[0])] = [1.0] + [-1.0] * len(tested)
        self.shares = -self._mix
        self.shares[-1, 0] = 1.0

        none = np.zeros(0, dtype=np.int32), np.zeros(0)
        robin = [none if term.transfer is None else (term.nodes, term.transfer) for term in terms]
        transfers, combine = columns(owned, [*robin, none]).T, sparse.csr_array(self._mix)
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
        flows = -self._mix @ readings
        flows[self._problem.boundary.terms.index(term)] += readings[0]
        return flows


class Recorder(Observer):
    """Gives the solution its `record`. In a coarse space a step costs no fine work.

    Flows are summed in time by the run's own scheme, so that they balance the stored amount.
    """

    def __init__(self, system: Discretization) -> None:
        self._system = system
        self._ids, self._integrals = owned_ids(system.problem.V), system.events.integrals
        with system.clock("setup"):
            steady = not system.setting.duration
            self._functionals = functionals = Functionals(system.problem, system.indicators, steady)
            self._read = system.functionals(functionals.rows)
            system.measure_source(functionals.tests)

    def start(self, state: State, stored: Stored | None) -> None:
        readings = self._read(state.taken.states[0])
        # The volumes less the content, at the latest states.
        self._summed = [-readings[self._functionals.content]]
        self._rows = [self._row(state.time, readings)]
        self._final: list[float] | None = None
        if stored and "record" in stored.shared:
            self._require_same(stored)
            self._final = stored.meta["final_flows"] if state.last else None
            self._rows, self._summed = list(stored.shared["record"]), list(stored.shared["summed"])

    def observe(self, state: State) -> None:
        functionals, step = self._functionals, state.taken
        with self._system.clock("stepping"):
            readings = self._read(step.states[0])
            flows = [
                self._flows(stage, readings if u is step.states[0] else self._read(u), supplied)
                for stage, u, supplied in step.stages
            ]
            if step.weights is None:
                self._summed, self._rows = flows[-1:], []
            else:
                past, summed = step.weights.past, self._summed
                while len(summed) < len(past):  # the checkpoint had no record
                    summed.append(summed[-1] - step.length * flows[-1])
                new = past @ summed[: len(past)] + step.weights.stages @ flows
                if len(flows) > 1 and self._system.problem.boundary.timed:
                    new += self._imposed(step)
                # A step of one stage has u' at its end. Otherwise the mean must do.
                stage, u, _ = step.stages[-1]
                if state.last and len(flows) == 1 and stage.time > state.time - 1e-6 * step.length:
                    assert stage.start is not None
                    change = self._read(u - stage.start)[functionals.content] / stage.weight
                    self._final = (flows[0] + change).tolist()
                self._summed = [new, *summed[: DEPTH - 1]]
            self._rows.append(self._row(state.time, readings))

    def save(self, stored: Stored) -> None:
        stored.shared |= {"record": np.array(self._rows), "summed": np.array(self._summed)}
        stored.meta["final_flows"] = self._final
        stored.meta["columns"] = self._described(float(self._rows[-1][0]))

    def conclude(self, solution: Solution) -> None:
        problem, count = solution.problem, len(self._summed[0])
        times, *rest = np.array(self._rows).T
        volumes = flows = np.array(rest[:count])
        if self._system.setting.duration:
            flows = np.diff(volumes, prepend=np.nan) / np.diff(times, prepend=np.nan)
        names = [term.name for term in problem.boundary.terms]
        solution.record = Record(
            times,
            dict(zip(names, flows, strict=False)),
            flows[-1],
            dict(zip(names, volumes, strict=False)) if self._system.setting.duration else {},
            dict(zip(problem.probes, rest[count:-1], strict=True)),
            rest[-1],
            dict(zip(names, self._final or flows[:, -1].tolist(), strict=False)),
        )
        spans = np.diff(times) if self._system.setting.duration else np.ones(1)
        typical = (abs(flows[:, -len(spans) :]) @ spans).max() / spans.sum()
        doubt = self._functionals.round_off_warning(solution.values, typical)
        solution.warnings = [*solution.warnings, *filter(None, [doubt])]

    def _described(self, time: float) -> dict[str, list]:
        """The names of the columns, and numbers that tell probes and schedules apart."""
        problem, ids = self._system.problem, self._ids
        places = [
            (scrambled(ids[nodes]) % 1000) @ values for nodes, values in problem.probes.values()
        ]
        numbers = total(problem.comm, np.array(places, dtype=float)).tolist()
        window = Window(((1.0, 0.0, time),), self._integrals)
        rates = [term for term in problem.boundary.wells if term.kind == "rate" and term.data.timed]
        return {
            "names": [*(term.name for term in problem.boundary.terms), *problem.probes],
            "numbers": numbers + [term.amount(time, window) for term in rates],
        }

    def _require_same(self, stored: Stored) -> None:
        then, now = stored.meta["columns"], self._described(stored.meta["time"])
        same = then["names"] == now["names"] and len(then["numbers"]) == len(now["numbers"])
        # A volume may cancel to round-off, so it is compared with the largest that was reached.
        volumes = stored.shared["record"][:, 1 : 1 + len(self._summed[0])]
        if not (
            same and np.allclose(then["numbers"], now["numbers"], 1e-8, 1e-10 * abs(volumes).max())
        ):
            raise InputError(
                "the checkpoint was made with other probes, rates or names of sides, so its record "
                "cannot go on: restore them, or start anew"
            )

    def _row(self, time: float, readings: Array) -> Array:
        functionals = self._functionals
        volumes = self._summed[0] + readings[functionals.content]
        return np.concatenate([[time], volumes, readings[functionals.probes.start :]])

    def _flows(self, stage: Any, readings: Array, supplied: Array) -> Array:
        functionals = self._functionals
        flows = readings[functionals.drain] + functionals.loads(stage.time, stage.window)
        return flows + functionals.shares @ supplied

    def _imposed(self, step: Step) -> Array:
        """What it took to impose the Dirichlet values on a combination of stages."""
        assert step.weights is not None
        functionals, change = self._functionals, step.states[0]
        for weight, u in zip(step.weights.past, step.states[1:], strict=False):
            change = change - weight * u
        for weight, (stage, u, _) in zip(step.weights.stages, step.stages, strict=True):
            assert stage.start is not None
            change = change - weight / stage.weight * (u - stage.start)
        readings = self._read(change)
        counted = readings[functionals.content]
        return (
            (readings[functionals.stored] - counted.sum())
            * abs(counted)
            / (abs(counted).sum() or 1)
        )
