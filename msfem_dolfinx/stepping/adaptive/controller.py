"""Chooses each step by its error, and each new matrix by what it would save."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

from ...support.errors import SolverError
from ...support.limits import MAX_STEPS
from ..control import AdaptiveSteps, Planned, Step
from ..events import negligible
from ..newton import NewtonFailure, StepFailure
from ..schemes import Stage
from ..space import KEPT_SYSTEMS, Space
from ..stability import Rates, fastest_rates
from .bdf import LONGEST, SHORTEST, Attempt, Stepper
from .pace import Pace

# Steps aim at this share of the tolerance, and are taken again if they pass that multiple of it.
AIM, REJECTED = 0.6, 3.0
# Errors up to this multiple of it are borne, where only a new matrix would lessen them.
BEARABLE = 2.0
# The most by which a step outgrows the last. Extrapolating farther magnifies the past's errors.
MAX_GROWTH = 5.0
# After a rough start the error falls as the cube of the steps taken, whatever their length. So the
# first OPENING / tolerance^⅓ steps are judged more mildly, and an output waits for that many.
OPENING = 1.3
# The end waits this many times as long. All of u may fade as fast as an opening's error, so its
# steps must resolve the 21 e-folds over which a u that dies out is measured against itself.
FADING = 21 / OPENING
# An opening misses about this share of what the source does in a step to a mode that fades in one.
MISSED = 0.1
# No opening need be shorter than this share of the run, however steep the source is.
BRIEFEST = 1e-9
# A source that moves shows no event in its formula, so it gets at least this many steps.
MOVING_STEPS = 64
# After this many rejections in a row the solution is taken to be rough, and the steps open afresh.
MAX_REJECTIONS = 4


def controlled_steps(space: Space, step: Step, steps: AdaptiveSteps) -> Iterator[list[Step]]:
    """The steps after this one, in the groups in which they are taken."""
    control = StepControl(steps, Stepper(space, step.past[0], steps))
    while step.number < MAX_STEPS:
        planned, taken = control.take(step)
        while steps.taken and steps.taken[-1].time > step.time:  # the run went back
            steps.taken.pop()
        steps.taken.append(planned)
        yield taken
        step = taken[-1]
    raise SolverError(
        f"the steps passed the limit of {MAX_STEPS:,} at t = {step.time:g}: raise the tolerance"
    )


class StepControl:
    def __init__(self, steps: AdaptiveSteps, stepper: Stepper) -> None:
        self._steps, self._stepper, self.end, self.events = steps, stepper, steps.end, steps.events
        self._longest = steps.end / (MOVING_STEPS if stepper.space.problem.source.moves else 4)

    def take(self, step: Step) -> tuple[Planned, list[Step]]:
        """The next step that passes."""
        before = step.pace or self._stepper.first_pace(step)
        opens = anew = len(before.times) == 1 or self._steps.is_jump(step.time)
        rates = cache(partial(self._rates, step))
        wanted = self._first_length(step, rates().spread) if opens else before.wanted
        for rejections in range(1, 200):
            if wanted < 1e-13 * self.end:
                if anew or not self.events.peaks:
                    break
                # Data that sets in like √t is as rough as a jump, and no step resolves it.
                opens = anew = True
                wanted = self._first_length(step, rates().spread)
            pace = replace(before)
            planned = self._plan(step, pace, wanted, opens)
            length = (planned.time - step.time) / (3 if opens else 1)
            if not self._sees(step.time, planned.time, 3 if opens else 1):
                wanted = length / 2
                continue
            if not step.number:
                pace.awaited = self._awaited(step, pace.weight)
            try:
                attempt = self._stepper.attempt(step, pace, planned)
            except NewtonFailure:
                wanted = length / 4
            else:
                if opens:
                    excess, order = self._judge_opening(attempt, length, rates()), 1
                else:
                    excess, order = self._judge(pace, attempt), 3
                if excess <= REJECTED:
                    self._look_ahead(pace, attempt, length, wanted)
                    return planned, attempt.steps
                wanted = length * max(AIM / excess, 0.2**3) ** (1 / order)
            opens = opens or rejections > MAX_REJECTIONS
        raise StepFailure("no length is short enough")

    def _sees(self, start: float, stop: float, count: int) -> bool:
        """Whether so many equal steps between these times see what the data does."""
        if stop - start < 10 * BRIEFEST * self.end:  # data may set in as steeply as √t, or a jump
            return True
        times = [start + (stop - start) * k / count for k in range(count + 1)]
        return self.events.unseen(times) <= negligible(self._steps.tolerance)

    def _rates(self, step: Step) -> Rates:
        space = self._stepper.space
        if not space.problem.source.depends_on_u:
            return Rates(0.0, 0.0, 0.0, 0.0)
        return fastest_rates(space.setting.reaction, space.to_fine(step.past[0]), step.time)

    def _first_length(self, step: Step, growth: float) -> float:
        """Short enough for a rough start to fade before the next output.

        The first steps are judged mildly or not at all. What they miss of growth or of the data
        would not fade, so they must resolve both.
        """
        outputs = self._steps.outputs
        k = bisect_right(outputs, step.time)
        wait = outputs[k] - step.time
        if k + 1 < len(outputs):  # an output soon after a jump is not worth much shorter steps
            wait = max(wait, (outputs[k + 1] - outputs[k]) / 4)
        wait = min(wait, (self.end - step.time) / FADING)
        length = min(wait * self._stepper.resolution / OPENING, self._longest)
        mild = math.ceil(OPENING / self._stepper.resolution)
        span = step.time, self._steps.next_jump(step.time)
        length = min(length, self.events.longest_step(*span, mild, self._stepper.tolerance))
        length = min(length, self._stepper.resolution / growth) if growth else length
        return max(length, BRIEFEST * self.end)

    def _awaited(self, step: Step, weight: float) -> float:
        """How much one step at the data's peaks would change u.

        Where u starts at rest, nothing else tells the faint start of a pulse from the pulse.
        """
        u, largest = step.past[0], 0.0
        if self._stepper.revives and any(self._stepper.gauge(u)):
            return 0.0  # that change is in proportion to what will be left of u
        for time in self.events.peaks[:: len(self.events.peaks) // 3 + 1]:
            size = self._stepper.gauge(
                self._stepper.space.solve(Stage(weight, time, u, u), (u,)) - u
            )
            if math.isfinite(size.spread):
                largest = max(largest, size.spread, abs(size.mean))
        return largest

    def _plan(self, step: Step, pace: Pace, wanted: float, opens: bool) -> Planned:
        """Equal steps to the next stop, with the present weight if it can serve them."""
        jump = self._steps.next_jump(step.time)
        stop = min(jump, self._steps.outputs[bisect_right(self._steps.outputs, step.time)])
        rest, weight = stop - step.time, pace.weight
        # An opening is three steps long. Six leave room for a run with steps twice as long.
        least = (6 if stop == jump else 3) if opens else 1
        count = max(math.ceil(rest / wanted - 0.15), least)
        if rest / count < SHORTEST * weight and count > least:
            count -= rest / (count - 1) <= min(LONGEST * weight, 1.25 * wanted)
        count += LONGEST * weight < rest / count <= LONGEST * weight * 1.15
        length = rest / count
        suits = SHORTEST * weight <= length <= LONGEST * weight * (1 + 1e-9)
        # A short step or two before a stop does no harm, as long as longer ones follow.
        passing = not opens and count <= 2 and pace.strained < 2 and length < weight * SHORTEST
        passing = passing and wanted >= SHORTEST * weight and (stop == jump or length > weight)
        pace.strained = pace.strained + 1 if passing and not suits else 0
        if not (suits or passing):
            weight = self._weight(length, pace.visited, roomy=opens or length > LONGEST * weight)
        pace.reweigh(weight)
        taken = 3 if opens else 1
        return Planned(stop if count == taken else step.time + taken * length, weight, opens)

    def _weight(self, length: float, visited: tuple[float, ...], roomy: bool) -> float:
        """A weight that serves this length, from a ladder whose rungs are √2 apart."""
        for weight in visited:
            if SHORTEST * weight <= length <= LONGEST * weight:
                return weight
        limit = 2 * math.log2(length / (SHORTEST if roomy else LONGEST) / self.end)
        return self.end * 2 ** ((math.floor(limit) if roomy else math.ceil(limit)) / 2)

    def _judge(self, pace: Pace, attempt: Attempt) -> float:
        """The step's error over what it may be."""
        time, *earlier = pace.times
        length = time - earlier[0]
        third = 6 * attempt.distance * math.prod(length / (time - t) for t in earlier)
        pace.derivatives = (third ** (1 / 3) / length, *pace.derivatives[:2])
        # After a cut in length, a kink shows in the distance alone.
        return max(third, attempt.distance / 3) / self._allowed(pace, length)

    def _judge_opening(self, attempt: Attempt, length: float, rates: Rates) -> float:
        """What an opening smooths away would have faded, but the source would have acted on it.

        That error stays, and is of first order, so a run with longer steps would not show it.
        """
        error = MISSED * length * max(rates.spread, rates.decay) * attempt.distance
        return min(error / self._stepper.tolerance, length / (BRIEFEST * self.end))

    def _allowed(self, pace: Pace, length: float) -> float:
        """Longer steps do not prolong an opening: its mildness would let new data through."""
        taken = (pace.times[0] - pace.opened) / min(max(length, pace.wanted), pace.opening)
        return max(self._stepper.tolerance, (OPENING / max(taken, 2.0)) ** 3)

    def _look_ahead(self, pace: Pace, attempt: Attempt, length: float, wanted: float) -> None:
        """Choose the next length. A longer one that needs a new matrix must pay for it."""
        time, top = pace.times[0], LONGEST * pace.weight
        pace.visited = tuple(dict.fromkeys([pace.weight, *pace.visited]))[:KEPT_SYSTEMS]
        if not self.events.peaks or time > self.events.peaks[-1]:
            pace.awaited = 0.0
        if len(attempt.steps) > 1:
            pace.wanted, pace.derivatives = min(wanted, top), ()
            if length < wanted / 4 and time in self._steps.outputs:  # it was cut short
                pace.times = (time,)
            return
        fastest = max(*pace.derivatives, 1e-3 / self.end)
        ideal = (AIM * self._stepper.tolerance) ** (1 / 3) / fastest
        bearable = (BEARABLE * self._allowed(pace, length)) ** (1 / 3) / (
            pace.derivatives[0] or fastest
        )
        ideal = min(ideal, MAX_GROWTH * max(length, wanted / 2), self._longest)
        # A length that is too long for the aim, but passes, stays if only a new matrix is shorter.
        pace.wanted = min(max(ideal, min(bearable, wanted, self._least(pace))), top)
        jump, k = self._steps.next_jump(time), bisect_right(self._steps.outputs, time)
        if k + 1 < len(self._steps.outputs):
            ideal = min(ideal, self._steps.outputs[k + 1] - self._steps.outputs[k])
        while ideal > top and not self._sees(time, min(time + 2 * ideal, jump), 2):
            ideal /= 1.5
        if ideal < 1.2 * top or pace.held < 3 or jump - time < 2 * ideal:
            return
        pace.lost += 1 - top / ideal
        known = [w for w in pace.visited if w > pace.weight and SHORTEST * w <= ideal]
        saved = (self.end - time) * (1 / top - 1 / ideal)
        if min(saved, 2 * pace.lost) > self._stepper.factorization:
            pace.wanted = ideal
        elif known and not pace.frozen:
            pace.wanted = min(ideal, LONGEST * max(known))

    def _least(self, pace: Pace) -> float:
        """How short the steps should become while their errors pass."""
        opening = self._allowed(pace, pace.times[0] - pace.times[1]) > self._stepper.tolerance
        return math.inf if opening else SHORTEST * pace.weight * 1.02
