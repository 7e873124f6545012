"""What the errors of a record are fractions of: each number's own swing over the run."""

import numpy as np

from ..problem.laws.magnitudes import amounts_of, throughput
from ..problem.problem import Problem
from ..stepping.events import Events
from ..support.parallel import Array, extremes
from .scale import FLOW, SETTLED, SMOOTH_NOISE

# A flow may be infinite where the data jumps. So it is not judged in this many steps after that,
# nor in this share of the time until the next jump, unless the data leaves a straight line sooner.
FIRST_STEPS, JUST_AFTER, STRAIGHT = 3, 0.05, 0.01
# A steady flow may be a balance of others, so it counts as at least this share of the largest.
MINOR = 0.05
# Under this share of what gravity drives along one link, a flow is what iterations leave of rest.
HYDROSTATIC = 1e-4


class Swings:
    """Measures errors against a record. A number that hardly moves is judged beside the others.

    Args:
        problem: What was solved.
        events: Those of its run.
        rows: As in a `RunningRecord`.
        u: The solution.
        initial: The initial state, or None if the problem is steady.
        span: The widest range of values that the run is known to have passed through.
        by_size: Judge a flow against its size, where that is more than its swing.

    Attributes:
        names: Those of the numbers, in the order of their errors.
    """

    def __init__(
        self,
        problem: Problem,
        events: Events,
        rows: Array,
        u: Array,
        initial: Array | None,
        span: float = 0.0,
        by_size: bool = False,
    ) -> None:
        terms, comm = [term.name for term in problem.boundary.terms], problem.comm
        self.rows, self._terms, self._steady = rows, len(terms), initial is None
        self._windows = np.zeros((2, 0)) if self._steady else _just_after(events)
        self.names = [f"the volume of {name}" for name in terms] * (not self._steady)
        self.names += [*(f"the probe {name}" for name in problem.probes), "the stored amount"]
        self.names += [FLOW + name for name in terms]

        ends = np.array([u, u if initial is None else initial])
        low, high = extremes(comm, ends)
        capacity, moved, held = amounts_of(problem, ends[0], ends[1], rows[-1, 0])
        driven = problem.equation.driven if problem.laws else 0.0
        span, noise = max(span, high - low), SMOOTH_NOISE * max(-low, high, driven)
        amounts, probes = rows[:, [*range(1, len(terms) + 2), -1]], rows[:, len(terms) + 2 : -1]
        still = HYDROSTATIC * problem.equation.falling if problem.laws else 0.0
        if self._steady:  # nothing swings, so the sizes must do
            still = max(still, SETTLED * throughput(problem, u))
            own = abs(amounts[0, :-2]).clip(min=max(MINOR * abs(amounts[0, :-1]).max(), still))
            own = own if span > noise else np.full_like(own, np.inf)  # at rest, flows are round-off
            stored = span * capacity + SMOOTH_NOISE * held
            scales = [np.full(probes.shape[1], span + noise), np.array([stored]), own]
        else:
            amounts, probes = np.ptp(amounts, axis=0), np.ptp(probes, axis=0)
            least = max(
                SETTLED * amounts.max(initial=moved), SMOOTH_NOISE * held, still * rows[-1, 0]
            )
            flows = self._flows(rows)
            swings = np.ptp(flows, axis=0) if len(flows) else np.full(len(terms), np.inf)
            faintest = max(SETTLED * abs(flows).max(initial=0), least / rows[-1, 0])
            at_rest = bool(problem.coupling and problem.coupling.steady)  # it need not swing at all
            if by_size or at_rest:
                sizes = abs(flows).max(axis=0, initial=0)
                swings = np.maximum(swings, sizes)
                faintest = max(faintest, MINOR * sizes.max(initial=0))
            probes = probes.clip(min=span * at_rest)
            scales = [
                amounts[:-2].clip(min=least),
                probes.clip(min=max(SETTLED * probes.max(initial=span), noise)),
                amounts[-1:].clip(min=least),
                swings.clip(min=faintest),
            ]
        self._scales = np.concatenate(scales) + 1e-300

    def scale(self, name: str) -> float:
        """What the errors of this number are shares of."""
        return float(self._scales[self.names.index(name)])

    def of(self, errors: Array) -> Array:
        """The worst share of its swing that each number is off by, from rows of errors."""
        volumes, values = errors[:, 1 : 1 + self._terms], errors[:, 2 + self._terms :]
        parts = [values, volumes] if self._steady else [volumes, values, self._flows(errors)]
        worst = np.concatenate([abs(part).max(axis=0, initial=0) for part in parts])
        return np.minimum(np.nan_to_num(worst, nan=np.inf), 1e6 * self._scales) / self._scales

    def _flows(self, rows: Array) -> Array:
        """Their means between the rows, but for those just after a jump."""
        times, (jumps, ends) = rows[:, 0], self._windows
        latest = np.searchsorted(jumps, times[1:] * (1 - 1e-9)) - 1
        first = np.searchsorted(times, jumps * (1 + 1e-9), "right") - 1
        judged = (times[:-1] >= ends[latest]) & (
            np.arange(len(latest)) >= first[latest] + FIRST_STEPS
        )
        return (np.diff(rows[:, 1 : 1 + self._terms], axis=0) / np.diff(times)[:, None])[judged]


def _just_after(events: Events) -> Array:
    """The start and the jumps, above the times until which they excuse the flows."""
    jumps = np.append(0.0, events.jumps)
    waits = JUST_AFTER * np.diff(jumps, append=events.end)
    for k, jump in enumerate(jumps.tolist()):
        while events.unseen([jump, jump + waits[k]]) > STRAIGHT:
            waits[k] /= 2
    return np.array([jumps, jumps + waits])
