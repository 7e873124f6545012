"""A steady state, from a guess that may be far from it."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..support.errors import SolverError
from ..support.parallel import Array
from .equal import EqualSteps
from .integrator import Step, integrate
from .schemes import Scheme, Solve, Stage
from .system import Solved, System

# Newton's method is tried again after 4 implicit steps, then after 8 more, and so on so often.
ROUNDS = 7


class SteadyStep(EqualSteps):
    """The one step of a steady problem. It has no length."""

    def __init__(self) -> None:
        self._lay_out(np.zeros(2))

    def after(self, step: Step, system: System, scheme: Scheme) -> Step:
        stage, guess = Stage(1.0, 0.0, None), step.states[0]
        if system.is_implicit(stage):
            solved = _root(system, stage, guess)
        else:
            solved = system.solve(stage, (np.zeros_like(guess),))
        if system.anchor(solved.u):
            solved = system.solve(stage, (solved.u,))
        return Step(1, (0.0,), (solved.u,), (solved,))


def _root(system: System, stage: Stage, guess: Array) -> Solved:
    """Where Newton's method fails, the guess first relaxes in time, towards a stable state."""
    try:
        return system.solve(stage, (guess,))
    except SolverError as error:
        failure = error
    plain, u = system.plain(), guess
    with suppress(SolverError):
        for k in range(ROUNDS):
            # So many time scales of decay, but short enough for growth that a step has one root.
            rates = system.rates(u, 0.0)
            length = 1 / (max(rates.decay / 4**k, rates.spread / 0.9) or 1 / system.time_scale)
            steps = EqualSteps(length, 4 * 2**k * length)
            *_, last = integrate(plain, Scheme(_relaxation), steps, Step(0, (0.0,), (u,)))
            u, system.jacobian.shift = last.states[0], None
            with suppress(SolverError):
                return system.solve(stage, (u,))
    raise failure


def _relaxation(solve: Solve, past: Sequence[Array], time: float, step: float) -> Array:
    return solve(Stage(step, 0.0, past[0]))
