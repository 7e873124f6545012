"""What a problem's data does in time: where it jumps, and which steps would pass over an event."""

from collections.abc import Callable

import numpy as np

from ..mesh.numbering import owned_ids
from ..problem.boundary_terms import Term
from ..problem.problem import Problem
from ..problem.schedule import Timed, distinct, is_scheduled, just_before
from ..problem.source.signals import found_jumps
from ..support.parallel import Array, scrambled, total

# How often a function of t alone is sampled, and one of x and t, which costs far more.
SAMPLES, FIELD_SAMPLES = 4096, 256
# A step misses an event if the data within it leaves its chord by this share of the data's range.
# It lets a sine have four steps a period, so the error of u is what limits the steps, not this.
MISSED = 0.15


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
        jumps, peaks, misplaced = [problem.jumps(end)], set[float](), list[Array]()
        for signal, count, term in _signals(problem):
            times = np.linspace(0, just_before(end), count + 1)
            values = np.nan_to_num(signal(times), posinf=0.0, neginf=0.0)
            if (extent := np.ptp(values)) > 1e-12 * abs(values).max():
                self._signals.append((times, values / extent))
                peaks.add(float(times[abs(values - values[0]).argmax()]))
                if term:
                    told = isinstance(term.given, Timed)
                    own = term.given.jumps(end) if told else found_jumps(signal, times, values)
                    jumps.append(own)
                    misplaced += [] if term.is_rate else [own]
        self.jumps, self.peaks = distinct(jumps, end), sorted(peaks)
        self.misplaced = distinct(misplaced, end)
        changes = [abs(np.diff(values)) for _, values in self._signals]
        self.swings = max((float(c[c < 0.9].sum()) - 1 for c in changes), default=0.0)
        self.swings = max(self.swings, 0.0)

    def are_resolved(self, start: float, stop: float) -> bool:
        """Whether a step sees what the data does between these times, which hold no jump."""
        for times, values in self._signals:
            first, last = np.searchsorted(times, [start * (1 + 1e-9), stop * (1 - 1e-9)])
            if last - first > 2:
                within = values[first:last]
                if abs(within - np.linspace(within[0], within[-1], len(within))).max() > MISSED:
                    return False
        return True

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
