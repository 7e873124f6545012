"""How a stage is solved in any space: by one linear solve, or by Newton's method."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..linalg.ownership import release
from ..problem.source import Reaction
from ..support.parallel import Array, largest
from .newton import Jacobian, Linear, NewtonFailure, newton
from .schemes import Stage
from .space import Space

# Corrections this small, relative to u, are near round-off at the contrasts that we serve.
NEWTON_TOLERANCE = 1e-11
# Its round-off is a share of the guess, so a root under this share of that is found again.
COLLAPSED = 1e-3


class Nonlinearity(NamedTuple):
    """A way to evaluate the source vector and to solve with its Jacobian, and the last such."""

    source: Callable[[Array, float], Array]
    linearize: Callable[[Stage, Array], Linear]
    jacobian: Jacobian


def solve_stage(
    space: Space, stage: Stage, past: Sequence[Array], term: Nonlinearity | None = None
) -> Array:
    """Solve a stage, with the space's own source unless `term` stands for it."""
    with space.problem.source.averaged(stage.window):
        return _solved(space, stage, past, term)


def _solved(space: Space, stage: Stage, past: Sequence[Array], term: Nonlinearity | None) -> Array:
    system, known = space.system(stage), space.known(stage)
    term = term or Nonlinearity(space.source, space.linearize, system.jacobian)
    if space.is_implicit(stage):
        # The constant matrix is a good first Jacobian wherever the step is small.
        term.jacobian.solve = term.jacobian.solve or system.solve
        guess = space.constrain(extrapolated(space.comm, past), stage.time)
        return iterate(space, stage, guess, known, term, NEWTON_TOLERANCE)
    at = past[0] if stage.at is None else stage.at
    if stage.frozen:
        if system.frozen is not stage.frozen:
            system.solve = system.frozen = None
            with space.clock("setup"):
                limit_slope(space.setting.reaction, stage)
                then = stage._replace(source_time=stage.frozen.time)
                system.solve, system.frozen = (
                    space.linearize(then, stage.frozen.state),
                    stage.frozen,
                )
            release(space.problem.comm)
        at = space.constrain(at, stage.time) if space.inhomogeneous else at
    assert system.solve is not None
    right = known + stage.weight * term.source(at, stage.when)
    if stage.frozen:
        return at + system.solve(right - space.image(stage, at))
    if not (space.inhomogeneous or space.flat):
        return system.solve(right)
    base = space.base(past[0], stage.time)
    if largest(space.comm, base):  # rates and fluxes alone prescribe nothing
        right = right - space.image(stage, base)
    return base + system.solve(right)


def iterate(
    space: Space, stage: Stage, guess: Array, known: Array, term: Nonlinearity, tolerance: float
) -> Array:
    """Newton's method on a stage, from other starts if the first fails."""
    reaction, jacobian = space.setting.reaction, term.jacobian

    def linearize(u: Array) -> Linear:
        release(space.problem.comm)
        return term.linearize(stage, u)

    def source(u: Array) -> Array:
        return stage.weight * term.source(u, stage.when)

    def attempt(u: Array) -> Array:
        linear, apply = known - space.image(stage, u), space.system(stage).apply
        return newton(space.comm, u, linear, apply, source, linearize, jacobian, tolerance)

    if limit_slope(reaction, stage):
        with suppress(NewtonFailure):
            return attempt(guess)
        # Past an unstable equilibrium, downhill leads to infinity: start from the other side.
        with suppress(NewtonFailure):
            jacobian.solve = None
            return attempt(space.origin(guess, stage.time))
        reaction.steepest.value, jacobian.solve = np.inf, None
    u = attempt(guess)
    if stage.start is not None:
        return u
    while not _has_died_out(space, stage, u, known, term):
        if largest(space.comm, u) >= COLLAPSED * largest(space.comm, guess):
            return u
        guess, u = u, attempt(u)
    return np.zeros_like(u)


def _has_died_out(space: Space, stage: Stage, u: Array, known: Array, term: Nonlinearity) -> bool:
    """Whether zero solves the steady problem, and u is too near it to meet a relative tolerance."""
    first = largest(space.problem.comm, space.setting.start.values)
    if largest(space.comm, u) >= np.finfo(float).eps * first:
        return False
    zero = space.origin(u, stage.time)
    residual = known + stage.weight * term.source(zero, stage.when)
    assert term.jacobian.solve
    return not (largest(space.comm, zero) or largest(space.comm, term.jacobian.solve(residual)))


def limit_slope(reaction: Reaction, stage: Stage) -> bool:
    """Keep a time step's Jacobian definite, and say whether this stage is one.

    A long step may have several roots. A definite Jacobian leads downhill, to a stable one.
    It is exact wherever step * ∂f/∂u is under the limit. Error-controlled steps start near their
    root, and keep the exact one: at a settled interface, diffusion outweighs any growth.
    """
    transient = stage.start is not None and not stage.frozen
    reaction.steepest.value = 0.95 / stage.weight if transient else np.inf
    return transient


def extrapolated(comm: MPI.Comm, past: Sequence[Array]) -> Array:
    """A guess of the next state. Where the last step changed much, it is the latest one."""
    if len(past) > 1:
        change = past[0] - past[1]
        if largest(comm, change) < 0.5 * largest(comm, past[0]):
            return past[0] + change
    return past[0]
