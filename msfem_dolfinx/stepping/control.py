"""Error-controlled steps. The next one follows from the latest states and from the steps so far."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..problem.schedule import SAME_TIME
from ..support.arguments import fraction
from ..support.errors import InputError, SolverError
from ..support.limits import MAX_REPORTS, MAX_STEPS
from ..support.parallel import Array
from .bdf import LONGEST, SHORTEST, Bdf, Planned
from .events import Events, negligible
from .integrator import Measured, Step
from .newton import NewtonFailure, StepFailure
from .schemes import Scheme, Stage
from .system import System

# Steps aim at this share of the tolerance, and are taken again if they pass that multiple of it.
AIM, REJECTED = 0.5, 2.0
# The most by which a step outgrows the last. Extrapolating farther magnifies the past's errors.
MAX_GROWTH = 5.0
# A longer step that needs a new matrix must save this many steps.
NEW_MATRIX = 3.0
# A start-up resolves any mode that falls by fewer e-folds over the run, as that may be all of u.
FOLDS = 20
# No start-up need be shorter than this share of the run, however steep the data is.
BRIEFEST = 1e-9
# A source that moves shows no event in its formula, so it gets at least this many steps.
MOVING_STEPS = 64


class ControlledSteps:
    """Steps whose distance from their prediction is within `tolerance`, relative to u.

    That distance is step³ u''', and so is the error that a third-order formula builds up while u
    changes by its own size.

    Attributes:
        outputs: The times on which steps must land, besides the data's jumps.
        taken: Those of the last run.
    """

    adaptive = True

    def __init__(self, events: Events, tolerance: float) -> None:
        self.events, self.end = events, events.end
        self.tolerance = fraction("the time tolerance", tolerance)
        self.outputs, self.taken = [self.end], list[Planned]()
        self._since: list[int] = []  # for each step, the first that had its weight
        self._longest = self.end / (MOVING_STEPS if events.moves else 4)

    @property
    def count(self) -> int:
        """A guess of how many there will be: for ten time scales of u, and for the data."""
        driven = math.pi * self.events.swings * self.tolerance ** (-1 / 3)
        return math.ceil(10 * self.tolerance ** (-1 / 3) + driven) + 8 * len(self.events.jumps)

    @property
    def per_matrix(self) -> int:
        """A guess of how many will use one matrix: 25, and all that the data asks for."""
        return 25 + self.count - math.ceil(10 * self.tolerance ** (-1 / 3))

    @property
    def times(self) -> Array:
        """Times at which the boundary data shows all that it does."""
        jumps = self.events.jumps
        sides = np.concatenate([jumps * (1 - 1e-9), jumps * (1 + 1e-9), self.events.peaks])
        return np.union1d(np.linspace(0, self.end, 257), sides[sides < self.end])

    def is_last(self, step: Step) -> bool:
        return step.time >= self.end

    def landings(self, count: int) -> set[float]:
        """`count` evenly spread times, with the end among them. The steps will now land there."""
        if count > MAX_REPORTS:
            raise InputError(
                f"reports = {count:,} would each need an error-controlled step to land on it, "
                f"and the limit is {MAX_REPORTS:,}"
            )
        return self.land([self.end * (k / count) for k in range(1, count + 1)])

    def land(self, times: Sequence[float]) -> set[float]:
        """Have the steps land on these. Gives them, or the stops that round-off keeps them from."""
        stops, margin = np.union1d(self.events.jumps, self.outputs), 2e3 * SAME_TIME * self.end
        wanted = np.array([time for time in times if time > margin])
        near = stops[np.searchsorted(stops, wanted - margin).clip(max=len(stops) - 1)]
        landed = set(np.where(near < wanted + margin, near, wanted).tolist())
        self.outputs = sorted({*self.outputs, *landed})
        return landed

    def repeated(self) -> "GivenSteps":
        """The same steps, for a run that stays behind this one."""
        return GivenSteps(self.taken, self.events, self.tolerance)

    def halved(self) -> "GivenSteps":
        """Each step in two, for a run after this one has ended."""
        starts, halves = [0.0, *(time for time, _ in self.taken)], list[Planned]()
        for k, (start, (time, weight)) in enumerate(zip(starts, self.taken, strict=False)):
            if k and self.taken[k - 1].starts_up(starts[k - 1]):
                del halves[-1]  # a second Euler step would double the start-up's error
                start = halves[-1].time
            halves += Planned((start + time) / 2, weight / 2), Planned(time, weight / 2)
        return GivenSteps(halves, self.events, self.tolerance / 8)

    def resume(self, taken: list[Planned]) -> None:
        """Go on from an earlier run's steps."""
        del self.taken[:], self._since[:]
        for planned in taken:
            self._note(planned)

    def _note(self, planned: Planned) -> None:
        last = self.taken[-1] if self.taken else None
        held = last and planned.weight == last.weight and not planned.starts_up(last.time)
        self._since.append(self._since[-1] if held else len(self.taken))
        self.taken.append(planned)

    def after(self, step: Step, system: System, scheme: Scheme) -> Step:
        if step.number >= MAX_STEPS:
            raise SolverError(
                f"the steps passed the limit of {MAX_STEPS:,} at t = {step.time:g}: raise the "
                "tolerance"
            )
        del self.taken[step.number :], self._since[step.number :]
        bdf = Bdf(system, self.events, self.tolerance, jacobians=2)
        starts_up = len(step.states) == 1 or self.events.is_jump(step.time)
        wanted = self._first_length(bdf, step) if starts_up else self._next_length(bdf, step)
        if starts_up and len(system.probes(step.states[0])):
            wanted, step = self._resolving_probes(bdf, step, wanted)
        while True:
            if wanted < 1e-13 * self.end:
                # Data that sets in like √t is as rough as a jump, and no step resolves it. Nor
                # does any that of a steady field, where a guard has given it another mode.
                if starts_up or not (self.events.timed or (system.guard and not system.linear)):
                    raise StepFailure("no length is short enough")
                starts_up, wanted = True, self._first_length(bdf, step)
            planned = self._planned(step.time, wanted, starts_up)
            length = planned.time - step.time
            if not self._sees([step.time, planned.time], negligible(self.tolerance)):
                wanted = length / 2
                continue
            step = self._awaiting(bdf, step, planned.weight)
            try:
                taken = bdf.step(step, planned, starts_up)
            except SolverError:
                if not system.reacts and system.linear:
                    raise
                wanted = length / 4
                continue
            assert taken.measured
            self._note(planned)
            error, _, probed = taken.measured
            if (excess := max(error / self._allowed(bdf), probed / bdf.tolerance)) <= REJECTED:
                return taken
            del self.taken[-1], self._since[-1]
            wanted = length * max((AIM / excess) ** (1 / 3), 1 / MAX_GROWTH)

    def _allowed(self, bdf: Bdf) -> float:
        """The error that the latest step may have.

        What is rough at a start-up cannot be resolved, and need not be: its error falls as the cube
        of the steps taken, whatever their length.
        """
        first = self._since[-1]
        if not self.taken[first].starts_up(self.taken[first - 1].time if first else 0.0):
            return bdf.tolerance
        return max(bdf.tolerance, (2 / (len(self.taken) - first)) ** 3)

    def _first_length(self, bdf: Bdf, step: Step) -> float:
        """That of an Euler step whose error, where it does not fade, is within the tolerance."""
        time, u = step.time, step.states[0]
        wait = min(self._next_output(time) - time, (self.end - time) / FOLDS)
        length = min(wait * math.sqrt(bdf.tolerance), self._longest)
        rates = bdf.system.rates(u, time)
        if rates.spread:
            length = min(length, bdf.resolution**2 / rates.spread)
        room = (self._next_stop(time) - time) / 5  # for two more steps with this weight
        length = min(max(length, BRIEFEST * self.end), room)
        while not self._sees([time, time + length], bdf.tolerance / 8):
            length /= 2
        # The source acts on what is rough while that lasts, and what the steps miss of this stays.
        while (
            bdf.system.linear
            and (rate := max(rates.spread, rates.decay))
            and length > BRIEFEST * self.end
        ):
            planned = self._planned(time, length, starts_up=True)
            if not rate * planned.weight * bdf.roughness(step, planned) > 2 * bdf.tolerance:
                break
            length /= 4
        return length

    def _resolving_probes(self, bdf: Bdf, step: Step, length: float) -> tuple[float, Step]:
        """A first length whose error no probe shows, and the step with the swing that was found.

        The search goes on from the last start-up's weight, whose matrix is at hand.
        """
        for k in range(len(self.taken) - 1, -1, -1):
            if self.taken[k].starts_up(self.taken[k - 1].time if k else 0.0):
                length = min(length, 1.01 * self.taken[k].weight)
                break
        while length > BRIEFEST * self.end:
            weight, excess = self._planned(step.time, length, starts_up=True).weight, math.inf
            with suppress(SolverError):
                step = self._awaiting(bdf, step, weight)
                _, swing, error = bdf.probed(step, weight)
                step, excess = step._replace(measured=Measured(0.0, swing)), error / bdf.tolerance
            if excess <= AIM:
                break
            length /= 4 if excess < 4 * AIM else 16
        return max(length, BRIEFEST * self.end), step

    def _next_length(self, bdf: Bdf, step: Step) -> float:
        """The best that the present matrix serves, unless a new one pays."""
        assert step.measured
        error, (time, weight) = max(step.measured.error, step.measured.probed), self.taken[-1]
        shortest, longest = SHORTEST * weight, LONGEST * weight
        if len(step.states) < 4:
            return shortest
        resolution = (AIM * bdf.tolerance) ** (1 / 3)
        ideal = step.length * resolution / (error ** (1 / 3) or 1e-9)
        ideal = min(ideal, MAX_GROWTH * longest, self._longest, self._next_stop(time) - time)
        # A length that has lasted is taken to last as long again.
        lasting = min(
            len(self.taken) - self._since[-1], (self.events.next_jump(time) - time) / longest
        )
        if lasting * (1 - longest / ideal) > NEW_MATRIX:
            ahead, unseen = np.arange(3.0), negligible(self.tolerance)
            jump = self.events.next_jump(time)
            while ideal > longest and not self._sees((time + ahead * ideal).clip(max=jump), unseen):
                ideal /= 1.5
            if lasting * (1 - longest / ideal) > NEW_MATRIX:
                return ideal
        if 0.75 < ideal / step.length < 1.5:  # the errors of equal steps cancel over a swing
            ideal = step.length
        return min(max(ideal, shortest), longest, self._longest)

    def _planned(self, time: float, wanted: float, starts_up: bool) -> Planned:
        """The first of some equal steps to the next stop, with the present weight if it serves.

        Weights come from a ladder whose rungs are √2 apart, so that they recur.
        """
        if starts_up:
            weight = self.end * 2 ** (math.floor(2 * math.log2(wanted / self.end)) / 2)
            return Planned(time + weight, weight)
        stop, weight = self._next_stop(time), self.taken[-1].weight
        rest, count = stop - time, math.ceil((stop - time) / wanted - 1e-6) or 1

        def serves(length: float) -> bool:
            return SHORTEST * (1 - 1e-5) <= length / weight <= LONGEST * (1 + 1e-5)

        if count > 1 and serves(wanted) and not serves(rest / count) and serves(rest / (count - 1)):
            count -= 1
        if not serves(length := rest / count):
            middle = length / math.sqrt(SHORTEST * LONGEST)
            weight = self.end * 2 ** (round(2 * math.log2(middle / self.end)) / 2)
        return Planned(stop if count == 1 else time + length, weight)

    def _awaiting(self, bdf: Bdf, step: Step, weight: float) -> Step:
        """The first state, with a swing that counts what one step at the data's peaks would do.

        Where u starts at rest, nothing else tells the faint start of a pulse from the pulse.
        """
        system, u, peaks = bdf.system, step.states[0], self.events.peaks
        if step.number or step.measured or (self.events.revives and np.any(system.size(u))):
            return step
        swing = bdf.swing(step)
        for time in peaks[:: len(peaks) // 3 + 1]:
            stored = system.storage(u, step.time) if system.carries else None
            with suppress(NewtonFailure):
                size = system.size(
                    system.solve(Stage(weight, time, u, u, stored=stored), (u,)).u - u
                )
                if np.isfinite(size.spread).all():
                    swing = swing._replace(
                        spread=np.max([swing.spread, size.spread, abs(size.mean)], 0)
                    )
        return step._replace(measured=Measured(0.0, swing))

    def _sees(self, times: Sequence[float] | Array, unseen: float) -> bool:
        """Whether the data leaves the chords between these times by no more than `unseen`."""
        return times[1] - times[0] < 2 * BRIEFEST * self.end or self.events.unseen(times) <= unseen

    def _next_output(self, time: float) -> float:
        return self.outputs[bisect_right(self.outputs, time)]

    def _next_stop(self, time: float) -> float:
        return min(self.events.next_jump(time), self._next_output(time))


class GivenSteps:
    """The formula of error-controlled steps, at times and with weights that are known."""

    def __init__(self, plan: list[Planned], events: Events, tolerance: float) -> None:
        self._plan, self._events, self._tolerance = plan, events, tolerance

    def is_last(self, step: Step) -> bool:
        return step.time >= self._events.end

    def after(self, step: Step, system: System, scheme: Scheme) -> Step:
        planned = self._plan[step.number]
        bdf = Bdf(system, self._events, self._tolerance, measures=False)
        return bdf.step(step, planned, planned.starts_up(step.time))
