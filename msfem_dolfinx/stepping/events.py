"""What a problem's data does in time: where it jumps, and which steps would pass over an event."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..mesh.numbering import owned_ids
from ..problem.boundary_terms import Term
from ..problem.coupled import Coupled
from ..problem.problem import Problem
from ..problem.schedule import SAME_TIME, Integrals, Timed, distinct, is_scheduled, just_before
from ..problem.source.signals import found_jumps
from ..support.parallel import Array, scrambled, total

# How often a function of t alone is sampled, and one of x and t, which costs far more.
SAMPLES, FIELD_SAMPLES = 4096, 256
# An outline follows its signal to this share of the signal's range, unless that takes more points
# than so many for each that it starts from, as noise would.
OUTLINE, MOST_GROWTH = 1e-3, 64
# A signal that varies by less than this share of its size is constant.
ROUND_OFF = 1e-12
# A jump before this share of the run is one at its start.
_BEGUN = 2 * SAME_TIME


def _none() -> Array:
    return np.zeros(0)


@dataclass(eq=False)
class Events:
    """What the data of a run does up to its `end`. Every rank holds the same.

    Attributes:
        timed: Whether any of it changes with time.
        outlines: For each part, times and values on a scale of its range, with lines between them.
        jumps: The times within the run at which the data jumps, ascending.
        restarts: Those of the schedules, and of all rates whose mean over each step is delivered.
        misplaced: Those that equal steps move to the end of a step. A rate's are not among them.
        moves: Whether the source may act anywhere at any time.
        revives: Whether the part of the source that holds u changes with time.
    """

    end: float = math.inf
    timed: bool = False
    outlines: list[tuple[Array, Array]] = field(default_factory=list)
    jumps: Array = field(default_factory=_none)
    restarts: Array = field(default_factory=_none)
    misplaced: Array = field(default_factory=_none)
    moves: bool = False
    revives: bool = False

    @cached_property
    def integrals(self) -> Integrals:
        return Integrals(self.end)

    @cached_property
    def peaks(self) -> list[float]:
        """Times at which some of the data is farthest from what it was at first."""
        return sorted({float(t[abs(values - values[0]).argmax()]) for t, values in self.outlines})

    @cached_property
    def swings(self) -> float:
        """How often the liveliest of the data crosses its range again, jumps aside."""
        changes = [abs(np.diff(values)) for _, values in self.outlines]
        return max([0.0, *(float(c[c < 0.9].sum()) - 1 for c in changes)])

    @property
    def quickest(self) -> float:
        """The highest rate at which the data crosses its range, or at which its jumps follow."""
        return self.liveliest[0]

    @cached_property
    def liveliest(self) -> tuple[float, float]:
        """That rate, and its time."""
        edges = np.array([0.0, *self.jumps, self.end])
        found = [(1 / np.diff(edges), edges)]
        for times, values in self.outlines:
            smooth = np.diff(times) > 1e-9 * self.end
            found.append((smooth * abs(np.diff(values)) / np.diff(times), times))
        return max((float(rates.max()), float(at[rates.argmax()])) for rates, at in found)

    def travelled(self, time: float) -> float:
        """How far all the data has moved up to this time, in multiples of its ranges."""
        return sum(float(abs(np.diff(values[t <= time])).sum()) for t, values in self.outlines)

    def next_jump(self, time: float) -> float:
        """The first jump after `time`, or the end."""
        k = int(np.searchsorted(self.jumps, time, side="right")) if len(self.jumps) else 0
        return float(self.jumps[k]) if k < len(self.jumps) else self.end

    def is_jump(self, time: float) -> bool:
        margin = SAME_TIME * self.end
        return time > 0 and self.next_jump(time - margin) <= time + margin

    def when(self, time: float) -> float:
        """A step that ends on a jump takes the data from before it."""
        return just_before(time) if self.is_jump(time) else time

    def unseen(self, steps: ArrayLike) -> float:
        """How far the data leaves the chords between these times, as a share of its range.

        They ascend, and no jump lies between the first and the last.
        """
        if not self.outlines:
            return 0.0
        steps, most = np.asarray(steps), 0.0
        steps = steps.clip(max(steps[0] * (1 + 1e-9), _BEGUN * self.end), steps[-1] * (1 - 1e-9))
        for times, values in self.outlines:
            first, last = np.searchsorted(times, steps[[0, -1]])
            if first < last:
                near = slice(max(first - 1, 0), last + 1)
                seen = np.interp(steps, times[near], values[near])
                chords = np.interp(times[first:last], steps, seen)
                most = max(most, abs(values[first:last] - chords).max())
        return float(most)


def events_of(problem: Problem | Coupled, end: float) -> Events:
    first, *others = found = [_of_field(part, end) for part in problem.parts]
    if not others:
        return first
    merged = {
        name: distinct([getattr(events, name) for events in found], end)
        for name in ("jumps", "restarts", "misplaced")
    }
    flags = {n: any(getattr(events, n) for events in found) for n in ("timed", "moves", "revives")}
    outlines = [outline for events in found for outline in events.outlines]
    return replace(first, outlines=outlines, **merged, **flags)  # type: ignore[arg-type]


def _of_field(problem: Problem, end: float) -> Events:
    source = problem.source
    if not (end and (problem.boundary.timed or source.depends_on_time)):
        return Events(end)
    jumps, misplaced, outlines = [problem.jumps(end)], list[Array](), []
    restarts = [signal.jumps(end) for signal in source.signals() if signal.scheduled]
    for signal, count, term in _signals(problem):
        times = np.linspace(0, just_before(end), count + 1)
        values = _finite(signal, times)
        teller = term.given if term else signal
        told = teller if isinstance(teller, Timed) else None
        breaks = told.breaks(end) if told else found_jumps(signal, times, values)
        sides = np.concatenate([[_BEGUN * end], breaks * (1 - 2e-10), breaks * (1 + 2e-10)])
        # A field is too dear to be looked at more closely than on both sides of its breaks.
        points, heights = _outline(signal, times, values, sides, closely=count == SAMPLES)
        if (extent := np.ptp(heights)) > ROUND_OFF * abs(heights).max():
            outlines.append((points, heights / extent))
            if term:
                jumps.append(own := told.jumps(end) if told else breaks)
                misplaced += [] if term.is_rate else [own]
                restarts += [own] if is_scheduled(told) or (term.is_rate and not told) else []
    return Events(
        end,
        timed=True,
        outlines=outlines,
        jumps=distinct(jumps, end),
        restarts=distinct(restarts, end),
        misplaced=distinct(misplaced, end),
        moves=source.moves,
        revives=bool(source.signals(forcing=False)),
    )


def negligible(tolerance: float) -> float:
    """How much of the data may go `unseen` by steps with this tolerance.

    A sine that just meets it leaves its chords by a quarter of this. So smooth data is left to the
    error of u, and only what hides within a step shortens that step.
    """
    return tolerance ** (2 / 3) / 4


def _finite(signal: Callable[[Array], Array], times: Array) -> Array:
    return np.nan_to_num(signal(times), posinf=0.0, neginf=0.0)


def _outline(
    signal: Callable[[Array], Array], times: Array, values: Array, known: Array, closely: bool
) -> tuple[Array, Array]:
    """The samples, with those at the `known` times, and with more where the signal bends."""

    def add(more: Array, found: Array) -> tuple[Array, Array]:
        merged, first = np.unique(np.append(times, more), return_index=True)
        return merged, np.append(values, found)[first]

    known = known.clip(max=times[-1])
    times, values = add(known, _finite(signal, known))
    left, right, most = times[:-1], times[1:], MOST_GROWTH * len(times)
    while closely and len(times) < most and (wide := right - left > 1e-9 * right).any():
        left, right = left[wide], right[wide]
        inner = left + (right - left) * (3 - 5**0.5) / 2  # no period fits the golden section
        found = _finite(signal, inner)
        least = max(OUTLINE * np.ptp(values), ROUND_OFF * abs(values).max())
        bends = abs(found - np.interp(inner, times, values)) > least
        bends &= right - left > SAME_TIME * times[-1]
        times, values = add(inner := inner[bends], found[bends])
        left, right = np.append(left[bends], inner), np.append(inner, right[bends])
    return times, values


def _signals(problem: Problem) -> list[tuple[Callable[[Array], Array], int, Term | None]]:
    """Functions of an array of times, how often to sample each, and the side or well it is of."""
    signals: list[tuple[Callable[[Array], Array], int, Term | None]] = [
        (part, SAMPLES, None) for signal in problem.source.signals() for part in signal.parts()
    ]
    # A fixed random mix of a side's values changes whenever they do.
    mix = 0.5 + (scrambled(owned_ids(problem.V)) % np.uint64(1000)) / 1000
    for term in problem.boundary.givers:
        if not term.data.timed:
            continue
        if term.separable:
            function = term.separable.function
            many = function if isinstance(function, Timed) else np.vectorize(function, "d")
            signals.append((many, SAMPLES, term))
        else:

            def mixed(times: Array, term: Callable = term, nodes: np.ndarray = term.nodes) -> Array:
                return total(problem.comm, np.array([mix[nodes] @ term(t) for t in times.tolist()]))

            signals.append((mixed, FIELD_SAMPLES, term))
    return signals
