"""Checks that a step suits its scheme and its source."""

import math
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..problem.offset import variation
from ..problem.problem import Problem
from ..problem.source import Reaction
from ..support.parallel import Array, largest, total
from .schemes import CONTROLLED, STEADY, Scheme

# A run that needs a step this many times shorter than it began with has gone astray.
ASTRAY = 30
# The share of the range of u within which an extreme counts as being at an equilibrium.
RIPPLE = 0.02
# Where a bound on the round-off is this share of the flows, u is off by about a per cent.
SWAMPED = 0.05
# Stages solve for their distance from the mean, so they suffer at most a tenth of its drift.
MOST_DRIFT = 0.1


class Rates(NamedTuple):
    """The fastest of each, over the mesh.

    Attributes:
        spread: The rate at which f drives nearby states apart.
        growth: The same, but no more than the rate at which it makes u itself grow.
        decay: The rate at which f draws them together.
        damping: The same, as the scheme sees it.
    """

    spread: float
    growth: float
    decay: float
    damping: float


def fastest_rates(reaction: Reaction, u: Array, time: float) -> Rates:
    rates = np.ascontiguousarray(reaction.rates(u, time)[1:])
    rates[~np.isfinite(rates)] = 0.0
    (tangent, seen, secant), comm = rates, reaction.source.V.mesh.comm
    highest = [tangent.max(initial=0.0), np.minimum(tangent, secant).max(initial=0.0)]
    lowest = [tangent.min(initial=0.0), seen.min(initial=0.0)]
    return Rates(*np.max(comm.allgather(np.abs(highest + lowest)), axis=0).tolist())


def step_warning(
    reaction: Reaction, scheme: Scheme, u: Array, time: float, step: float
) -> str | None:
    """Say which step to use, if the reaction at the fine state `u` is too fast for this one."""
    source = reaction.source
    if not source.depends_on_u or scheme is STEADY or scheme is CONTROLLED:
        return None
    source.set_step(step)
    _, growth, decay, damping = fastest_rates(reaction, u, time)
    if max(growth / scheme.max_growth, damping / scheme.max_damping) * step <= 1 + 1e-6:
        return None
    limit = 1 / max(growth / scheme.max_growth, decay / min(scheme.max_damping, 2.0))
    if scheme.max_damping == math.inf:
        limit = scheme.max_growth / growth
    limit = min(limit, 0.99 * step)
    digit = 10 ** math.floor(math.log10(limit * (1 + 1e-6)))
    advice = f"Use step = {math.floor(limit / digit + 1e-6) * digit:g} or less"
    # A state that has left the solution far behind says nothing of the step that it needs.
    if time and limit < step / ASTRAY:
        if (level := runaway(reaction, u, time)) is not None:
            return blow_up(level, time)
        advice = "Use a shorter step, or error-controlled steps"
    return (
        f"step = {step:g} is too large for this scheme: at t = {time:g} the source acts at a rate "
        f"of {max(growth, decay):.3g}. {advice}"
    )


def blow_up(level: float, time: float) -> str:
    return (
        f"u is blowing up: at t = {time:g} it has passed {level:.3g}, from where the source "
        "drives it on ever faster, and no shorter step would stop that"
    )


def mean_drift(problem: Problem, duration: float) -> float:
    """The share of u's mean that plain solves lose to round-off, with no Dirichlet side."""
    if problem.free_dofs < problem.dofs or not duration:
        return 0.0
    holding = problem.lumped_mass + duration * problem.outflow(np.ones(problem.owned))
    held = problem.comm.allreduce(holding.sum())
    return float(np.finfo(float).eps * duration * problem.trace / held)


def conservation_warning(problem: Problem, duration: float) -> str | None:
    if mean_drift(problem, duration) < MOST_DRIFT:
        return None
    return (
        "with no Dirichlet side, round-off may change the mean of u by a per cent or more over so "
        "long a run: lower the contrast or the end"
    )


def round_off_warning(problem: Problem, u: Array) -> str | None:
    """Say if the round-off in A u is a sizeable share of the flow that `u` drives."""
    terms = problem.diffusion.diagonal() * variation(problem.comm, u)
    sums = np.array([abs(terms).sum(), abs(problem.outflow(u)).sum() / 2])
    size, flow = total(problem.comm, sums)
    if not np.finfo(float).eps * size > SWAMPED * flow:
        return None
    return (
        "at this contrast, round-off may put u off by a per cent or more, which the estimate "
        "cannot see: lower the highest values of κ, as u is level there either way"
    )


def runaway(reaction: Reaction, u: Array, time: float) -> float | None:
    """The extreme of `u`, if the source drives it on ever faster, so that it must blow up."""
    comm = reaction.source.V.mesh.comm
    ends = np.array([-u.min(initial=np.inf), u.max(initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    ends = np.clip(ends, -1e30, 1e30)  # so that powers of them stay finite
    span = float(ends.sum())
    for sign, level in ((-1, -float(ends[0])), (1, float(ends[1]))):
        pushes = []
        for far in (0, 1, 8, 64):
            state = np.full(len(u), level + sign * far * max(span, abs(level)))
            force, slope, *_ = np.clip(np.nan_to_num(reaction.rates(state, time)), -1e150, 1e150)
            # A ripple about an unstable equilibrium is not yet on its way.
            driven = sign * force > RIPPLE * span * np.maximum(slope, 0) * (not far)
            pushes.append(largest(comm, np.maximum(slope, 0) * driven))
        rising = all(b >= min(1.3 * a, 1e150) for a, b in pairwise(pushes))
        if pushes[0] and rising:
            return level
    return None
