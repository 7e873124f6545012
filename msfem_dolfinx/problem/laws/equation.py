"""The discrete equation of a field with laws: what it stores, and what each node gains."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...linalg.distributed import from_rows, plus_diagonal
from ...mesh.numbering import owned_ids
from ...support.errors import InputError
from ...support.parallel import Array, extremes, largest, total
from ..boundary_terms import Term
from ..faces import facet_offsets
from ..schedule import Window
from .advection import Transport
from .inflows import BoreInflow, FaceInflow, Inflow, require_level
from .network import Balance, Network
from .pointwise import Law, Parameters, Values

if TYPE_CHECKING:
    from ..problem import Problem

# Schemes of high order overshoot a little. So a law may fail within this share of the range of u
# from where it holds. A mobility is taken as zero there.
OVERSHOOT = 0.02
# The range of a level field is round-off, so it counts as this share of its size at least.
LEAST_RANGE = 1e-3
# A link whose mobility is zero keeps this share of the largest in a Jacobian, lest it be singular.
LEAST_MOBILITY = 1e-10
# The share of all that enters and leaves by which a closed steady field may be out of balance.
IMBALANCE = 1e-3


class Equation:
    """Its calls take the owned values of all fields. They are collective.

    Attributes:
        own: The number of its field.
        mobility, storage, reaction: Its laws, or None. The last is the source less the forcing.
        inflows: For each term with a flux, a transfer or a rate, what it lets in.
        links: The conductances in the latest `balance`.
        driven: The size that its terms would have given u in the latest stage, if none cancelled.
    """

    driven = 0.0

    def __init__(self, problem: "Problem") -> None:
        assert problem.laws
        self.problem, self.laws, source = problem, problem.laws, problem.source
        self._comm, self._start = problem.comm, problem.A.getOwnershipRange()[0]
        self.own = next(k for k, field in enumerate(source.fields) if field is source.u)
        self.steady = bool(problem.coupling and problem.coupling.steady)
        parameters, given = Parameters(source), self.laws.formulas | {"source": source.varying}
        labels = self.laws.labels | {"source": "the source"}
        self._all = {
            name: Law(labels[name], formula, parameters)
            for name, formula in given.items()
            if name != "velocity" and formula is not None
        }
        self.mobility, self.storage, self.reaction = map(
            self._all.get, ("mobility", "storage", "source")
        )
        self.network = Network(problem, parameters.in_cells())
        self.rises = 0.0 if self.laws.gravity is None else self.network.rises(self.laws.gravity)
        self.terms, self.links = problem.boundary.terms, self.network.conductances
        self.inflows = {
            k: self._inflow(k, term)
            for k, term in enumerate(self.terms)
            if term.kind != "value" and self._comm.allreduce(len(term.nodes))
        }
        self.transport = Transport(problem, self.network) if self.laws.advects else None

    @property
    def is_linear(self) -> bool:
        """Whether its Jacobian is constant, and exact."""
        return not (set(self._all) - {"source"} or self.transport) and self.is_proportional

    @property
    def is_proportional(self) -> bool:
        """Whether its source is linear in the fields, with factors that do not change."""
        reaction = self.reaction
        return not reaction or (
            reaction.is_linear and not self.problem.source.signals(forcing=False)
        )

    @property
    def is_held(self) -> bool:
        """Whether anything but its storage settles its level."""
        laws = (law for name, law in self._all.items() if name.startswith(("source", "flux")))
        reacts = any(self.own in law.slopes for law in laws)
        return self.problem.boundary.anchored or self.laws.advects or reacts

    @cached_property
    def shapes(self) -> Array:
        return self.problem.source.shapes()

    @property
    def falling(self) -> float:
        """The most that gravity alone drove along a link, in the latest `balance`."""
        return largest(self._comm, self.links * self.rises)

    def points(self, fields: Values) -> Values:
        return [self.network.at_points(values) for values in fields]

    def mobile(self, points: Values, parameters: Array) -> Array:
        assert self.mobility
        return np.fmax(self.mobility(points, parameters), 0.0)

    def conductances(self, fields: Values) -> Array:
        network = self.network
        if not self.mobility:
            return network.conductances
        return network.conducting(self.mobile(self.points(fields), network.parameters))

    def stored(self, fields: Values) -> Array:
        network = self.network
        if self.steady or not self.storage:
            return self.problem.lumped_mass * fields[self.own] * (not self.steady)
        return network.at_nodes(
            network.capacities * self.storage(self.points(fields), network.parameters)
        )

    def balance(
        self, fields: Values, links: Array, time: float, window: Window | None, flow: Balance | None
    ) -> Balance:
        """With these `conductances`. `flow` is that of the field whose flux carries this one."""
        network, u, amounts = self.network, fields[self.own], np.zeros(len(self.terms) + 1)
        net = self.problem.source.amplitudes(time) @ self.shapes
        if self.reaction:
            net += network.at_nodes(
                network.volumes * self.reaction(self.points(fields), network.parameters)
            )
        amounts[-1], inflows = net.sum(), {}
        for k, inflow in self.inflows.items():
            inflows[k] = inflow([values[inflow.nodes] for values in fields], time, window)
        for k, values in inflows.items():
            if self.terms[k].name not in self.laws.injected:  # else the rate only carries u
                net[self.terms[k].nodes] += values
                amounts[k] = values.sum()
        fluxes = network.drops @ u
        fluxes -= self.rises
        fluxes *= links
        self.links = links
        if self.transport:
            fluxes += self.transport.fluxes(u, links, time, flow)
            for term, nodes, values in self.transport.crossing(u, time, window, flow, inflows):
                net[nodes] += values
                amounts[term] += values.sum()
            if flow:
                net += (released := u * self._released(flow))
                amounts[-1] += released.sum()
        net -= network.outflow(fluxes)
        inflows |= {k: -net[t.nodes] for k, t in enumerate(self.terms) if t.kind == "value"}
        return Balance(net, amounts, fluxes, inflows)

    def jacobian(
        self, fields: Values, frozen: Values | None, shift: float, time: float, flow: Balance | None
    ) -> list[PETSc.Mat | None]:
        """The derivative of shift times `stored`, less the net gain, by each field.

        The mobility may be `frozen` at another state. Transport counts as upwind, and neither the
        flow nor a side as changing with other fields: iterations make up for that.
        """
        network, own, problem = self.network, self.own, self.problem
        points, parameters, links = self.points(fields), network.parameters, network.conductances
        if self.mobility:
            mobility = self.mobile(self.points(frozen or fields), parameters)
            floor = LEAST_MOBILITY * (largest(self._comm, mobility) or 1.0)
            links = network.conducting(mobility.clip(min=floor))
        diagonals = {own: shift * problem.lumped_mass * (not (self.steady or self.storage))}
        for law, weights in (
            (self.reaction, -network.volumes),
            (self.storage, shift * network.capacities),
        ):
            for k in law.slopes if law else ():
                slopes = network.at_nodes(weights * law.slope(k, points, parameters))  # type: ignore[union-attr]
                diagonals[k] = diagonals.get(k, 0.0) + slopes
        first, second, mobile = links, -links, {}
        if self.transport:
            inflows = {
                k: i([v[i.nodes] for v in fields], time, None) for k, i in self.inflows.items()
            }
            first, second, leaving = self.transport.slopes(links, time, flow, inflows)
            diagonals[own] = diagonals[own] + leaving - (self._released(flow) if flow else 0.0)
        for k in self.mobility.slopes if self.mobility and not frozen else ():
            slopes = self.mobility.slope(k, points, parameters) * (mobility > 0)  # type: ignore[union-attr]
            mobile[k] = network.drops @ fields[own] - self.rises, slopes
        blocks: list[PETSc.Mat | None] = [None] * len(fields)
        for k in sorted({own, *mobile}):
            if self.mobility or self.transport:
                ends = first * (k == own), second * (k == own)
                blocks[k] = network.derivative(*ends, mobile.get(k))
            else:
                blocks[k] = problem.diffusion.mat.copy()
        for k, diagonal in diagonals.items():
            blocks[k] = plus_diagonal(self._comm, blocks[k], diagonal)
        varying = [inflow for inflow in self.inflows.values() if inflow.varies]
        if entries := [i.slope([v[i.nodes] for v in fields], time, self._start) for i in varying]:
            rows, columns, slopes = map(np.concatenate, zip(*entries, strict=True))
            shape = problem.owned, problem.dofs
            local = sparse.csr_array((slopes, (rows - self._start, columns)), shape)
            blocks[own].axpy(-1.0, from_rows(self._comm, local, problem.owned))  # type: ignore[union-attr]
        return blocks

    def fault(self, fields: Values, reach: float = 0.0) -> str | None:
        """Say where a law fails at this state, or within this share of its range beyond it."""
        points, parameters, found = self.points(fields), self.network.parameters, list[tuple]()
        u, (low, high) = points[self.own], extremes(self._comm, fields[self.own])
        span = max(high - low, LEAST_RANGE * abs(high)) or 1.0

        def failing(name: str, law: Law, move: float) -> tuple[np.ndarray, str]:
            moved = [u + move * span if k == self.own else v for k, v in enumerate(points)]
            if (bad := ~np.isfinite(values := law(moved, parameters))).any():
                return bad, "is not finite"
            if name == "storage":
                return law.slope(self.own, moved, parameters) < 0, "falls as u rises"
            if name == "capacity" and self.storage:
                gap = abs(self.storage.slope(self.own, moved, parameters) - values)
                return gap > 0.01 * abs(
                    values
                ), "changes too sharply to be integrated: give its integral as the storage. It does"
            return (values < 0) & (name == "mobility"), "is negative"

        for name, law in self._all.items():
            for move in () if name.startswith("flux") else {-reach, reach}:
                bad, how = failing(name, law, move)
                if name == "mobility" and bad.any() and not reach:
                    bad &= failing(name, law, OVERSHOOT)[0] & failing(name, law, -OVERSHOOT)[0]
                found += (
                    [(abs(move), law.name, how, float(u[bad].min() + move * span))]
                    if bad.any()
                    else []
                )
        for inflow in self.inflows.values():
            values = [v[inflow.nodes] for v in fields]
            if inflow.law and (bad := ~np.isfinite(inflow.flux(values))).any():
                found.append(
                    (0.0, inflow.law.name, "is not finite", float(values[self.own][bad].min()))
                )
            if isinstance(inflow, BoreInflow) and inflow.is_dry(values):
                level = extremes(self._comm, values[self.own])[0]
                how = "runs dry: no value in it draws its rate from cells"
                found.append((-1.0, f"the well {inflow.term.name}", how, level))
        if not (found := self._comm.allreduce(found)):
            return None
        _, name, how, value = min(found)
        field = self.problem.coupling.name if self.problem.coupling else "u"
        return f"{name} {how} at {field} = {value:.6g}"

    def passing(self, fields: Values) -> Array:
        """About how much more flows out of each node for each unit of its value."""
        return self.network.sums.transposed_times(abs(self.conductances(fields)))

    def typical(self, fields: Values) -> tuple[float, float]:
        """The means of the mobility and of the storage's slope."""
        network = self.network
        points = self.points(fields)
        ones = np.ones(len(self.network.volumes))
        mobility = self.mobile(points, network.parameters) if self.mobility else ones
        slopes = self.storage.slope(self.own, points, network.parameters) if self.storage else ones
        *sums, volume = total(self._comm, np.array([mobility, slopes, ones]) @ network.volumes)
        return float(sums[0] / volume) or 1.0, float(sums[1] / volume) or 1.0

    def contrast(self, fields: Values) -> float:
        """The most by which the mobility, or the storage's slope, changes over the range of u."""
        (low, high), points = extremes(self._comm, fields[self.own]), list(self.points(fields))
        least, most = np.full((2, len(points[0])), np.inf), np.zeros((2, len(points[0])))
        for level in np.linspace(low, high, 33) if self.mobility or self.storage else ():
            points[self.own], values = np.full(len(points[0]), level), np.ones(least.shape)
            if self.mobility:
                values[0] = self.mobile(points, self.network.parameters)
            if self.storage:
                values[1] = self.storage.slope(self.own, points, self.network.parameters)
            least, most = np.fmin(least, values), np.fmax(most, values)
        return largest(self._comm, most / (least + 1e-300))

    def growth(self, fields: Values) -> float:
        """The fastest rate at which its source drives nearby states apart."""
        if not self.reaction or self.steady:
            return 0.0
        network, points = self.network, self.points(fields)
        gains = network.volumes * self.reaction.slope(self.own, points, network.parameters)
        held = self.storage.slope(self.own, points, network.parameters) if self.storage else 1.0
        return largest(self._comm, gains.clip(min=0) / (network.capacities * held + 1e-300))

    @cached_property
    def tie(self) -> Array:
        """A spring at the first node, for a field whose level nothing settles."""
        ids = owned_ids(self.problem.V)
        first = min(self._comm.allgather(ids.min(initial=np.iinfo(np.int64).max)))
        return (ids == first) * self.problem.diffusion.diagonal()

    def require_balance(self, balance: Balance, time: float) -> None:
        """Refuse what leaks through the `tie`."""
        moved = abs(balance.amounts).sum() + abs(self.network.outflow(balance.fluxes)).sum()
        net, moved = total(self._comm, np.array([balance.amounts.sum(), moved]))
        if abs(net) > IMBALANCE * moved:
            raise InputError(
                "a steady field with no value and no transfer has a solution only if its source, "
                f"fluxes and wells balance, but at t = {time:g} they add up to {net:.6g}"
            )

    def _released(self, flow: Balance) -> Array:
        """What the carrying field's source and storage give to its flow, with the local value."""
        assert self.problem.coupling and self.laws.flow
        carrier = self.problem.coupling.whole().fields[self.laws.flow].equation
        released = self.network.outflow(flow.fluxes)
        # A storage that holds that field has counted the second already.
        counted = bool(self.storage and carrier.own in self.storage.slopes)
        for k, values in flow.inflows.items():
            if not (counted and carrier.terms[k].kind == "value"):
                released[carrier.terms[k].nodes] -= values
        return released + flow.net if counted else released

    def _inflow(self, number: int, term: Term) -> Inflow:
        boundary, mobility = self.problem.boundary, self.mobile if self.mobility else None
        given = term, self.own, self.network.nodal, mobility, self._all.get(f"flux {number}")
        side, gravity = getattr(boundary, "sides", {}).get(term.name), self.laws.gravity
        if side and (
            given[-1] or (term.transfer is not None and (mobility or gravity is not None))
        ):
            offsets = facet_offsets(self.problem.mesh)[side.rule.cells, side.rule.facets]
            faces = FaceInflow(*given)
            faces.place(side, 0 * side.areas if gravity is None else offsets @ gravity)
            return faces
        if term.name in boundary.exchanges:
            require_level(term, gravity)
            bore = BoreInflow(*given)
            bore.place(boundary, self._start)
            return bore
        return Inflow(*given)
