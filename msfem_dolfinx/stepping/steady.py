"""A steady state, from a guess that may be far from it."""

from contextlib import suppress

from ..offline.responses import diffusion_time
from ..support.errors import SolverError
from ..support.parallel import Array, dominant_offset
from .schemes import Stage
from .space import Space
from .stability import fastest_rates

# Newton's method is tried again after this many implicit steps, then twice as many, and so on.
FIRST_STEPS, ROUNDS = 4, 7
# A step times the source's growth is at most this, so that it has one root.
MOST_GROWTH = 0.9
# A state that varies by less than this share of its offset is worth a second solve.
FAINT = 0.01


def steady_state(space: Space, stage: Stage, guess: Array) -> Array:
    """One that turns out to be mostly an offset is found again, as its distance from that."""
    nonlinear = space.is_implicit(stage)
    u = _root(space, stage, guess) if nonlinear else space.solve(stage, (guess,))
    if level := dominant_offset(space.problem.comm, space.to_fine(u), FAINT):
        space.flat = space.flat_at(level)
        return space.solve(stage, (u,))
    return u


def _root(space: Space, stage: Stage, guess: Array) -> Array:
    """Where Newton's method fails, the guess first relaxes in time, towards a stable state."""
    try:
        return space.solve(stage, (guess,))
    except SolverError as error:
        failure = error
    plain, u = space.companion(space.setting, 1.0), guess
    with suppress(SolverError):
        for k in range(ROUNDS):
            length = _step_length(space, u, 4**k)
            for _ in range(FIRST_STEPS * 2**k):
                u = plain.solve(Stage(length, stage.time, u), (u,))
            space.system(stage).jacobian.solve = None
            with suppress(SolverError):
                return space.solve(stage, (u,))
    raise failure


def _step_length(space: Space, u: Array, scales: float) -> float:
    """So many time scales of the source at `u`, as growth allows. With none, that of diffusion."""
    rates = fastest_rates(space.setting.reaction, space.to_fine(u), 0.0)
    rate = max(rates.decay / scales, rates.spread / MOST_GROWTH)
    return 1 / rate if rate else diffusion_time(space.problem)
