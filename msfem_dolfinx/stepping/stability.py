"""Checks that a step suits its scheme and its source."""

import math

import numpy as np

from ..problem.problem import Problem
from ..problem.source import Reaction
from ..support.parallel import Array, largest, total
from .schemes import CONTROLLED, STEADY, Scheme


def fastest_rates(reaction: Reaction, u: Array, time: float) -> tuple[float, float, float]:
    """The fastest growth and decay that f causes, and the fastest decay that the scheme sees."""
    rates = np.nan_to_num(reaction.rates(u, time)[1:], nan=0.0, posinf=0.0, neginf=0.0)
    comm = reaction.source.V.mesh.comm
    growth, decay, damping = (
        largest(comm, np.maximum(rate, 0)) for rate in (rates[0], -rates[0], -rates[1])
    )
    return growth, decay, damping


def step_warning(
    reaction: Reaction, scheme: Scheme, u: Array, time: float, step: float
) -> str | None:
    """Say which step to use, if the reaction at the fine state `u` is too fast for this one."""
    source = reaction.source
    if not source.depends_on_u or scheme is STEADY or scheme is CONTROLLED:
        return None
    source.set_step(step)
    growth, decay, damping = fastest_rates(reaction, u, time)
    if max(growth / scheme.max_growth, damping / scheme.max_damping) * step <= 1 + 1e-6:
        return None
    limit = 1 / max(growth / scheme.max_growth, decay / min(scheme.max_damping, 2.0))
    if scheme.max_damping == math.inf:
        limit = scheme.max_growth / growth
    limit = min(limit, 0.99 * step)
    digit = 10 ** math.floor(math.log10(limit * (1 + 1e-6)))
    advised = math.floor(limit / digit + 1e-6) * digit
    return (
        f"step = {step:g} is too large for this scheme: at t = {time:g} the source acts at a rate "
        f"of {max(growth, decay):.3g}. Use step = {advised:g} or less"
    )


def conservation_warning(problem: Problem, duration: float) -> str | None:
    """With no Dirichlet side only M holds the mean of u, and the round-off in A may swamp it."""
    if problem.boundary.anchored:
        return None
    sums = np.array([problem.stiffness.diagonal().sum(), problem.lumped_mass.sum()])
    stiffness, mass = total(problem.comm, sums)
    if (loss := np.finfo(float).eps * duration * stiffness / mass) < 0.01:
        return None
    return (
        f"with no Dirichlet side, round-off may change the mean of u by {min(100 * loss, 100):.0f} "
        "% over so long a run: lower the contrast or the end"
    )
