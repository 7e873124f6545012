"""What a problem's data does in time: where it jumps, and which steps would pass over an event."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..mesh.numbering import owned_ids
from ..problem.boundary_terms import Term
from ..problem.problem import Problem
from ..problem.schedule import SAME_TIME, Timed, distinct, is_scheduled, just_before
from ..problem.source.signals import found_jumps
from ..support.parallel import Array, scrambled, total

# How often a function of t alone is sampled, and one of x and t, which costs far more.
SAMPLES, FIELD_SAMPLES = 4096, 256
# An outline follows its signal to this share of the signal's range, unless that takes more points
# than so many for each that it starts from, as noise would.
OUTLINE, MOST_GROWTH = 1e-3, 64
# A signal that varies by less than this share of its size is constant.
ROUND_OFF = 1e-12


class Events:
    """Samples of all that changes with time in a problem. Every rank holds the same.

    Attributes:
        jumps: The times within the run at which the data jumps, ascending.
        misplaced: Those that equal steps move to the end of a step. A rate's are not among them,
            as a step takes its mean.
        peaks: Times at which some of the data is farthest from what it was at first.
        swings: How often the liveliest of the data crosses its range again, jumps aside.
    """

    def __init__(self, problem: Problem, end: float) -> None:
        self._signals: list[tuple[Array, Array]] = []
        self._outlines: list[tuple[Array, Array]] = []
        self._begun = 2 * SAME_TIME * end  # a jump before this is one at the start
        jumps, peaks, misplaced = [problem.jumps(end)], set[float](), list[Array]()
        for signal, count, term in _signals(problem):
            times = np.linspace(0, just_before(end), count + 1)
            values = _finite(signal, times)
            teller = term.given if term else signal
            told = teller if isinstance(teller, Timed) else None
            breaks = told.breaks(end) if told else found_jumps(signal, times, values)
            sides = np.concatenate([[self._begun], breaks * (1 - 2e-10), breaks * (1 + 2e-10)])
            # A field is too dear to be looked at more closely than on both sides of its breaks.
            points, heights = _outline(signal, times, values, sides, closely=count == SAMPLES)
            if (extent := np.ptp(heights)) > ROUND_OFF * abs(heights).max():
                self._signals.append((times, values / extent))
                self._outlines.append((points, heights / extent))
                peaks.add(float(points[abs(heights - heights[0]).argmax()]))
                if term:
                    jumps.append(own := told.jumps(end) if told else breaks)
                    misplaced += [] if term.is_rate else [own]
        self.jumps, self.peaks = distinct(jumps, end), sorted(peaks)
        self.misplaced = distinct(misplaced, end)
        changes = [abs(np.diff(values)) for _, values in self._signals]
        self.swings = max((float(c[c < 0.9].sum()) - 1 for c in changes), default=0.0)
        self.swings = max(self.swings, 0.0)

    def unseen(self, steps: ArrayLike) -> float:
        """How far the data leaves the chords between these times, as a share of its range.

        They ascend, and no jump lies between the first and the last.
        """
        steps, most = np.asarray(steps), 0.0
        steps = steps.clip(max(steps[0] * (1 + 1e-9), self._begun), steps[-1] * (1 - 1e-9))
        for times, values in self._outlines:
            first, last = np.searchsorted(times, steps[[0, -1]])
            if first < last:
                near = slice(max(first - 1, 0), last + 1)
                seen = np.interp(steps, times[near], values[near])
                chords = np.interp(times[first:last], steps, seen)
                most = max(most, abs(values[first:last] - chords).max())
        return float(most)

    def longest_step(self, start: float, stop: float, count: int, tolerance: float) -> float:
        """The longest that `count` steps from `start` may be, if the data alone judged them.

        Its third differences must be within `tolerance` of its amplitude. No jump precedes `stop`.
        """
        longest = np.inf
        for times, values in self._signals:
            first, last = np.searchsorted(times, [start * (1 + 1e-9), stop * (1 - 1e-9)])
            stride = 1
            while 3 * stride < last - first:  # upwards, as a long stride may alias a period
                third = values[first:last][: max(count, 3) * stride + 1]
                for _ in range(3):
                    third = third[stride:] - third[:-stride]
                if (excess := 2 * abs(third).max() / tolerance) > 1:
                    longest = min(longest, max(stride / excess ** (1 / 3), stride // 2) * times[1])
                    break
                stride *= 2
        return float(longest)


def negligible(tolerance: float) -> float:
    """How much of the data may go `unseen` by steps with this tolerance.

    A sine that just meets it leaves its chords by a quarter of this. So smooth data is left to the
    error of u, and only what hides within a step shortens that step.
    """
    return tolerance ** (2 / 3) / 4


def rate_jumps(problem: Problem, end: float) -> Array:
    """The jumps of the schedules, and of all rates whose mean over each step is delivered."""
    found = [signal.jumps(end) for signal in problem.source.signals() if signal.scheduled]
    for term in problem.boundary.terms:
        if is_scheduled(term.given):
            found.append(term.given.jumps(end))
        elif term.kind == "rate" and term.data.timed and not isinstance(term.given, Timed):
            assert term.separable
            rate = np.vectorize(term.separable.function, otypes=[float])
            times = np.linspace(0, just_before(end), SAMPLES + 1)
            found.append(found_jumps(rate, times, rate(times)))
    return distinct(found, end)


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
    for term in problem.boundary.terms:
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
