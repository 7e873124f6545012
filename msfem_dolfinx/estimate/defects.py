"""The distance from fields in their bases to the fine ones, by a few fine stages.

The fine solution w obeys the run's own equation, but for what it stores more than the run's u. In
each of some windows, that excess takes one implicit step. This is an ordinary fine stage, which
starts from u and is wanted only to a digit or two.
"""

import numpy as np

from ..problem.laws.magnitudes import kinetics
from ..stepping.discretization import Stored
from ..stepping.fields import ROUGH_STAGES, FieldSystem
from ..stepping.integrator import Step
from ..stepping.schemes import Stage
from ..support.parallel import Array

# Windows in a run of nonlinear fields whose data does not change with time. Others take more.
WINDOWS = 16
# The most that a window times the source's growth, or its frequency, may be.
MOST_GROWTH = 0.3
# The e-folds by which the windows of a whole run may damp an oscillation.
DAMPED = 0.1
# A window's stage ends once its corrections are under this share of the first.
DIGITS = 0.1


class Defects:
    """Follows a run in a basis.

    Attributes:
        error: The fine solution less the run's, at the end of the last window.
        rows: For each field, the fine run's record less this one's at those ends, with their times.
    """

    def __init__(self, system: FieldSystem, windows: int | None = None) -> None:
        self._run, self._fine, setting = system, FieldSystem(system.setting), system.setting
        self._fine.share, self._fine.tests = DIGITS, system.tests
        count = windows or (ROUGH_STAGES if setting.events.timed or system.constant else WINDOWS)
        # Ends that are evenly spaced might all meet one phase of a pulse.
        shifts = (np.arange(count) * (5**0.5 - 1) / 2 % 1 * setting.events.timed / 2)[::-1]
        ends = (np.arange(1, count + 1) - shifts) * setting.duration / count
        for peak in setting.events.peaks[:count] if not windows else ():
            nearest = abs(ends - peak).argmin()
            ends[nearest] = peak if nearest < count - 1 else ends[nearest]
        # A start from rest changes fastest, and its error may peak within the first window.
        self._ends = ends if windows else np.union1d(ends, ends[0] * 1.5 * 0.5 ** np.arange(3))
        self._longest = (
            0.0 if any(e.transport for e in system.equations) and not windows else np.inf
        )

    def start(self, step: Step, stored: Stored | None) -> None:
        fine, values, self._since = self._fine, self._run.to_fine(step.states[0]), step.time
        self.error = 0 * values if stored else self._run.setting.start.values - values
        if stored and "defect" in stored.nodal:
            self.error, self._since = stored.nodal["defect"], stored.meta["defect_time"]
        self._limit(values, step.time)
        self._rate, self._flows = 0 * values, list[Array]()
        self._excess = fine.stored(values + self.error, step.time) - fine.stored(values, step.time)
        gaps = zip(self._gaps(step, values + self.error), fine.tests, strict=True)
        self._summed = [-gap[: len(tests.mix)] for gap, tests in gaps]
        self.rows: list[list[Array]] = [[] for _ in fine.tests]
        self._note(step, values + self.error)
        if stored and "defect" in stored.nodal:
            self.rows = [list(stored.shared[f"defects{k}"]) for k in range(len(self.rows))]
            self._summed = [stored.shared[f"defect_sums{k}"] for k in range(len(self.rows))]

    def save(self, stored: Stored) -> None:
        stored.nodal["defect"], stored.meta["defect_time"] = self.error, self._since
        for k, rows in enumerate(self.rows):
            stored.shared |= {f"defects{k}": np.array(rows), f"defect_sums{k}": self._summed[k]}

    def is_due(self, step: Step) -> bool:
        passed = np.searchsorted(
            self._ends, np.array([self._since, step.time]) * (1 + 1e-9), "right"
        )
        return bool(passed[0] < passed[1] or step.time + step.length - self._since > self._longest)

    def close(self, step: Step) -> Array:
        """End a window with this step. Gives the fine solution there."""
        run, fine, (stage, u, flows) = self._run, self._fine, step.stages[-1]
        values, length = run.to_fine(u), step.time - self._since
        stage = stage._replace(at=stage.at if run.mobile else None).mapped(run.to_fine)
        if stage.start is None:
            solved, length, weight = fine.solve(Stage(1.0, 0.0, None), (values,)), 1.0, 1.0
            self._summed, self.rows = [0 * part for part in self._summed], [[] for _ in self.rows]
        else:
            assert step.weights is not None
            now, before = fine.stored(values, stage.time), fine.stored(stage.start, step.times[1])
            if len(step.stages) == 1 and run.carries:
                past = zip(step.weights.past, step.states[1:], step.times[1:], strict=False)
                before = sum(share * fine.stored(run.to_fine(v), t) for share, v, t in past)  # type: ignore[assignment]
            weight = self._weight(length)
            # What the stages of an oscillation miss never fades, and they are many.
            fine.share = DIGITS ** (3 if self._turning * run.setting.duration > 1 else 1)
            start = self._excess + (length - weight) * self._rate
            held = now + start - weight * stage.shift * (now - before)
            at = None if stage.at is None else stage.at + self.error
            solved = fine.solve(stage._replace(weight=weight, stored=held, at=at), (values,))
            self._excess = fine.stored(solved.u, stage.time) - now
            self._rate = (self._excess - start) / weight
            if not self._flows:  # the first window has only its own rate to go on
                self._excess += (length - weight) * self._rate
            if not fine.constant:
                self._limit(solved.u, stage.time)
        earlier, self._flows = self._flows, list(map(np.subtract, solved.supplied, flows))
        for summed, old, new in zip(self._summed, earlier or self._flows, self._flows, strict=True):
            summed += (length - weight) * old + weight * new
        self.error, self._since = solved.u - values, step.time
        last = values if step.states[0] is u else run.to_fine(step.states[0])
        self._note(step, last + self.error)
        return solved.u

    def _limit(self, values: Array, time: float) -> None:
        fine = self._fine
        with fine.at(time):
            growth, self._turning = kinetics(fine.equations, list(fine.problem.split(values)))
        rate = max(growth, self._turning, fine.rates(values, time).spread)
        self._longest = self._longest and MOST_GROWTH / (rate + 1e-300)

    def _weight(self, length: float) -> float:
        """How much of a window is implicit. The rest goes on at the last window's rate.

        That is the θ-method, which is stable from θ = 1/2 on. There it damps no oscillation.
        Otherwise linear fields keep one weight, so that one solve with one matrix settles a stage.
        """
        duration = self._run.setting.duration
        usual, beyond = duration / ROUGH_STAGES, DAMPED / (self._turning**2 * duration + 1e-300)
        if beyond < length / 2:
            return length / 2 + beyond if self._flows else length
        serves = length < 1.75 * usual and usual < self._longest
        return usual if serves and self._fine.constant else length

    def _gaps(self, step: Step, values: Array) -> list[Array]:
        """What each field's record reads of fine values, less what it reads of the run's state."""
        return [
            self._fine.recorded(k, values, step.time)
            - self._run.recorded(k, step.states[0], step.time)
            for k in range(len(self._fine.parts))
        ]

    def _note(self, step: Step, values: Array) -> None:
        for rows, gap, summed in zip(
            self.rows, self._gaps(step, values), self._summed, strict=True
        ):
            gap[: len(summed)] += summed
            rows.append(np.append(step.time, gap))
