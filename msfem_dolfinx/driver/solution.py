"""What a run gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ..deim.options import DeimReport
from ..estimate.scale import Estimate, Estimates, worst_of
from ..offline.basis import Basis, described
from ..online.options import Level
from ..problem.coupled import Coupled
from ..problem.norms import Errors
from ..stepping.discretization import Discretization
from ..stepping.integrator import Step
from ..support.display import TRUST, Rows, Summarized, Trust, counted, listed, percent
from ..support.parallel import Array, largest


@dataclass
class Report:
    """One row of a run's history.

    Attributes:
        step: The number of steps taken.
        time: The time reached.
        dofs: The number of unknowns in that step.
        indicator: That step's relative residual. A fine run has none.
        estimate: The estimated relative energy error of the space. A fine run has none.
        errors: The true errors, where the reference was solved.
    """

    step: int
    time: float
    dofs: int
    indicator: float | None = None
    estimate: float | None = None
    errors: Errors | None = None


@dataclass(frozen=True)
class Record:
    """Arrays with an entry for the start and for each step. A steady run has one entry.

    The flows and the source of a step, times its length, add up to its change in `stored`.

    Attributes:
        times: The time reached.
        flows: For each side and well, the rate into the domain, as its mean over the step. It is
            NaN at the start.
        source: The same for the integral of the source.
        volumes: For each side and well, all that has entered so far.
        probes: u at each probe.
        stored: The integral of c u.
        final_flows: The flows at the very end, to the order of the scheme.
    """

    times: Array
    flows: dict[str, Array]
    source: Array
    volumes: dict[str, Array]
    probes: dict[str, Array]
    stored: Array
    final_flows: dict[str, float]


class WellState(NamedTuple):
    """A well's rate into the domain, and the value in it. Without a radius that is the mesh's."""

    rate: float
    value: float


class Ranges(NamedTuple):
    """[low, high] for each flow and probe at the end, with the mesh's own error.

    Attributes:
        wells: The same for the value in each well that has a rate and a radius.
    """

    flows: dict[str, list[float]]
    probes: dict[str, list[float]]
    wells: dict[str, list[float]]


class Route(NamedTuple):
    """What a solve to an accuracy chose. None stands for what it did not use.

    Attributes:
        accuracy: What was asked for.
        space: `"fine"` or `"multiscale"`.
        unknowns: The size of that space.
        scheme: `"error-controlled"`, `"steady"`, `"custom"`, or a scheme's name.
        step: The length of equal steps.
        time_tolerance: That of error-controlled steps.
        deim_tolerance: That of DEIM.
        online_tolerance: That of enrichment.
        runs: How many were begun, the last included.
        reasons: Each choice with its cause, in the order in which they were made.
    """

    accuracy: float
    space: str
    unknowns: int
    scheme: str
    step: float | None
    time_tolerance: float | None
    deim_tolerance: float | None
    online_tolerance: float | None
    runs: int
    reasons: list[str]


@dataclass(repr=False)
class Solution(Summarized):
    """The end of a run. Printing it gives a summary, and `plot` draws it.

    Attributes:
        problem: What was solved.
        values: u at the nodes that this rank owns.
        history: One `Report` for each reported step. The last is the end of the run.
        seconds: Time spent on `compiling`, `setup`, `stepping`, the `estimate`, that of the `mesh`,
            and `offline` if it built a basis. Enrichment and DEIM's self-training are stepping.
        warnings: What the user should know before trusting u.
        reference: The fine solution, where it was asked for.
        deim: What DEIM did.
        levels: The levels of enrichment in the last step.
        enriched: How many local solutions each coarse node contributed over the run.
        estimates: The error of the space and of the steps. A reference has none.
        unchecked: The kinds of error that `estimates` leaves out.
        route: What was chosen, where an accuracy was asked for.
        record: The flows, the probes and the stored amount at every step.
        wells: The state of each at the end.
        ranges: Where the mesh's own error was estimated, those that the true numbers lie in.
        parameters: In a sweep, the value that each parameter had, by its name.
        fields: With several, the solution of each. The whole names their numbers `FIELD.NAME`, has
            their worst estimates, and sums what they store.
    """

    problem: Any
    values: Array
    history: list[Report]
    seconds: dict[str, float]
    warnings: list[str] = field(default_factory=list)
    reference: "Solution | None" = None
    deim: DeimReport | None = None
    levels: list[Level] = field(default_factory=list)
    enriched: Array | None = None
    estimates: Estimates | None = None
    unchecked: list[str] = field(default_factory=list)
    route: Route | None = None
    record: Record | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    wells: dict[str, WellState] = field(default_factory=dict)
    ranges: Ranges | None = None
    fields: dict[str, "Solution"] = field(default_factory=dict)
    # One field's true errors: as they are reported, and on the scale that its estimates have.
    measured: tuple[Errors, Estimate] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.problem, Coupled):
            pairs = zip(self.problem.fields.items(), self.problem.split(self.values), strict=True)
            self.fields = {
                n: Solution(part, u, self.history, self.seconds) for (n, part), u in pairs
            }

    @property
    def parts(self) -> list["Solution"]:
        return list(self.fields.values()) or [self]

    def gather(self) -> None:
        """Take up what the `fields` have."""

        def named(read: Callable[[Any], dict]) -> dict:
            return {f"{n}.{k}": v for n, part in self.fields.items() for k, v in read(part).items()}

        for part in self.fields.values():
            self.warnings += [text for text in part.warnings if text not in self.warnings]
            part.history, part.unchecked, part.route = self.history, self.unchecked, self.route
        if not self.fields or not all(records := [part.record for part in self.parts]):
            return
        sums = [np.sum([getattr(r, name) for r in records], 0) for name in ("source", "stored")]
        flows, volumes, probes, final = (
            named(attrgetter(f"record.{name}"))
            for name in ("flows", "volumes", "probes", "final_flows")
        )
        assert records[0]
        self.record = Record(records[0].times, flows, sums[0], volumes, probes, sums[1], final)
        self.wells = named(attrgetter("wells"))
        if all(part.ranges for part in self.parts):
            self.ranges = Ranges(*(named(attrgetter(f"ranges.{key}")) for key in Ranges._fields))
        if all(part.estimates for part in self.parts):
            self.estimates = worst_of(
                {n: p.estimates for n, p in self.fields.items() if p.estimates}
            )

    def __repr__(self) -> str:
        facts = [
            counted(self.dofs, "unknown"),
            counted(self.steps, "step") if self.steps else "steady",
        ]
        facts += [counted(len(self.warnings), "warning")] * bool(self.warnings)
        error = "error not estimated"
        if self.estimates:
            energy, l2 = map(percent, self.estimates.total)
            error = f"estimated error {energy} in energy, {l2} in L2"
            error += ", checked only in part" * bool(self.unchecked)
        return f"<Solution: {error}; {', '.join(facts)}>"

    def _rows(self) -> Rows:
        return [
            *quality_rows(self),
            *((name, str(value)) for name, value in self.parameters.items()),
            *((f"flow in, {name}", text) for name, text in flow_texts(self).items()),
            *reading_rows(self),
            *work_rows(self),
            *listed("warnings", self.warnings),
        ]

    @cached_property
    def u(self) -> Any:
        """The `Function`, or a dict of the fields'. All ranks must ask for it the first time."""
        return self.problem.function(self.values)

    @property
    def flows(self) -> dict[str, float]:
        """For each side and well, the rate into the domain at the end."""
        return self.record.final_flows if self.record else {}

    @property
    def probes(self) -> dict[str, float]:
        """u at each probe, at the end."""
        return {k: float(v[-1]) for k, v in self.record.probes.items()} if self.record else {}

    @property
    def stored(self) -> float:
        """The integral of c u, at the end."""
        return float(self.record.stored[-1]) if self.record else float("nan")

    @property
    def steps(self) -> int:
        return self.history[-1].step

    @property
    def dofs(self) -> int:
        return self.history[-1].dofs

    @property
    def estimate(self) -> float | None:
        """The estimated relative energy error of the space at the end. A fine run has none."""
        return self.history[-1].estimate

    @property
    def verdict(self) -> str:
        """Whether it can be trusted: `"yes"`, `"with care"`, `"in part"` or `"no"`."""
        return trust_in(self).verdict

    @property
    def errors(self) -> Errors | None:
        """The true errors at the end, where the reference was solved."""
        return self.measured[0] if self.measured else self.history[-1].errors


class State:
    """A step, as `watch` sees it. `u` and `source` cost nothing until all ranks ask for them.

    Attributes:
        step: The number of steps taken.
        time: The time reached.
    """

    def __init__(self, system: Discretization, taken: Step) -> None:
        self.step = taken.number
        self.time = taken.time
        self.last = system.setting.steps.is_last(taken)
        self._system, self.taken = system, taken
        self.report: Report | None = None
        # Called before any work that needs all ranks, to learn whether one of them has failed.
        self.meet: Callable[[], None] = lambda: None

    @cached_property
    def u(self) -> Any:
        """The solution on the fine grid, as a `Solution` has it."""
        self.meet()
        return self._system.problem.function(self.values)

    @property
    def source(self) -> Array:
        """The assembled source vector at the owned nodes: a snapshot for `Pod.add`."""
        self.meet()
        vector = self._system.setting.reaction.assemble(self.values, self.time)
        vector[self._system.problem.boundary.fixed] = 0.0
        return vector

    @cached_property
    def values(self) -> Array:
        self.meet()
        return self._system.to_fine(self.taken.states[0])

    @cached_property
    def size(self) -> float:
        """The largest entry of the state, which costs no fine work."""
        return largest(self._system.comm, self.taken.states[0])


def trust_in(solution: Solution) -> Trust:
    """It goes by the largest error that is known, estimated or true."""
    estimates, errors = solution.estimates, solution.errors
    true = [error for part in solution.parts if part.measured for error in part.measured[1]]
    known = [estimates.worst if estimates else 0.0, *(true or (errors[::2] if errors else ()))]
    asked = solution.route.accuracy if solution.route else None
    partial = bool(solution.unchecked) or estimates is None
    mesh = estimates.mesh.worst[0] if estimates and estimates.mesh else None
    return Trust(float(np.max(known)), asked, solution.warnings, partial, mesh)


def quality_rows(solution: Solution) -> Rows:
    """How good a solution is. These rows and those below are also the command line's."""
    rows = []
    if estimates := solution.estimates:
        for k, norm in enumerate(("energy", "L2")):
            text = percent(estimates.total[k])
            if estimates.time and estimates.time[k]:
                space, time = percent(estimates.space[k]), percent(estimates.time[k])
                both = f" (space {space}, time steps {time})"
                text += both if estimates.space[k] else ", from the time steps"
            rows.append((f"estimated {norm} error", text))
        if recorded := estimates.recorded:
            name = max(recorded, key=lambda name: sum(recorded[name]))
            rows.append(("worst in the record", f"{percent(sum(recorded[name]))}, in {name}"))
        if mesh := estimates.mesh:
            rows.append(
                ("the mesh's own error", f"energy {percent(mesh.energy)}, L2 {percent(mesh.l2)}")
            )
    if errors := solution.errors:
        text = f"energy {percent(errors.energy)}, H1 {percent(errors.h1)}, L2 {percent(errors.l2)}"
        rows.append(("true error", text + ", with the same steps" * bool(solution.steps)))
    rows.append((TRUST, str(trust_in(solution))))
    return rows + listed("not checked", solution.unchecked)


def flow_texts(solution: Solution) -> dict[str, str]:
    ranges = solution.ranges.flows if solution.ranges else {}
    flows = solution.record.flows.values() if solution.record else ()
    # The range of a given rate is only round-off.
    least = 1e-9 * np.nanmax(np.abs(np.concatenate([[0.0], *flows])))
    wide = {name: ends for name, ends in ranges.items() if ends[1] - ends[0] > least}
    return _with_ranges(solution.flows, wide)


def _with_ranges(values: dict[str, float], ranges: dict[str, list[float]]) -> dict[str, str]:
    texts = {name: f"{value + 0.0:.6g}" for name, value in values.items()}
    for name, ends in ranges.items():
        low, high = (f"{end + 0.0:.6g}" for end in ends)
        texts[name] += f" ({low} to {high})" * (low != high)
    return texts


def reading_rows(solution: Solution) -> Rows:
    probes = _with_ranges(solution.probes, solution.ranges.probes if solution.ranges else {})
    rows = [(f"probe {name}", text) for name, text in probes.items()]
    values = {name: well.value for name, well in solution.wells.items()}
    wells = _with_ranges(values, solution.ranges.wells if solution.ranges else {})
    rows += [(f"value in {name}", text) for name, text in wells.items()]
    stored = {f"stored in {name}": part for name, part in solution.fields.items()} or {
        "stored": solution
    }
    return rows + [(name, f"{part.stored:.6g}") for name, part in stored.items() if part.record]


def work_rows(solution: Solution, basis: Basis | None = None) -> Rows:
    """How a solution was found."""
    rows = [("fine unknowns", f"{solution.problem.dofs:,}")]
    if basis or solution.estimate is not None:
        kind = f" ({described(basis)})" if basis else ""
        rows.append(("coarse unknowns", f"{solution.dofs:,}{kind}"))
    rows += listed("route", solution.route.reasons if solution.route else ())
    if solution.steps:
        rows.append(("steps", f"{solution.steps:,}, to t = {solution.history[-1].time:g}"))
    if deim := solution.deim:
        text = f"{deim.modes} modes, {deim.points} points, {deim.full_assemblies} full assemblies"
        rows.append(
            ("DEIM", text + f", aside for {deim.steps_aside} steps" * bool(deim.steps_aside))
        )
    return [*rows, ("seconds", in_seconds(solution.seconds))]


def in_seconds(seconds: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.2f}" for name, value in seconds.items())
