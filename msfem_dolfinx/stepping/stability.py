"""Checks that a step suits its scheme and its source."""

import math

import numpy as np

from ..problem.problem import Problem
from ..problem.source import Reaction
from ..support.parallel import Array, largest, total
from .schemes import STEADY, Scheme


def step_warning(
    reaction: Reaction, scheme: Scheme, u: Array, time: float, step: float
) -> str | None:
    """Say which step to use, if the reaction at the fine state `u` is too fast for this one."""
    source, comm = reaction.source, reaction.source.V.mesh.comm
    if not source.depends_on_u or scheme is STEADY:
        return None
    source.set_step(step)
    rates = np.nan_to_num(reaction.rates(u, time)[1:], nan=0.0, posinf=0.0, neginf=0.0)
    growth, decay, damping = (
        largest(comm, np.maximum(sign * rate, 0))
        for sign, rate in zip((1, -1, -1), rates, strict=True)
    )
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
    if problem.boundary.has_dirichlet:
        return None
    sums = np.array([problem.stiffness.diagonal().sum(), problem.lumped_mass.sum()])
    stiffness, mass = total(problem.comm, sums)
    if (loss := np.finfo(float).eps * duration * stiffness / mass) < 0.01:
        return None
    return (
        f"with no Dirichlet side, round-off may change the mean of u by {min(100 * loss, 100):.0f} "
        "% over so long a run: lower the contrast or the end"
    )
