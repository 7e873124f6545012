"""Checks that a step suits its scheme, and that a steady solution means something."""

import math

import numpy as np

from ..errors import InputError, SolverError
from ..parallel import Array, largest, total
from .fine import FineSpace
from .schemes import STEADY, Scheme
from .space import Setting


def require_stable_start(setting: Setting, scheme: Scheme, u: Array) -> str | None:
    """Refuse a step that is too large at the initial state, or return a warning of it."""
    warning = step_warning(setting, scheme, u, 0.0)
    # An implicit scheme may still be right, where diffusion outweighs the growth.
    if warning and scheme.max_damping < math.inf:
        raise SolverError(warning)
    return warning


def step_warning(setting: Setting, scheme: Scheme, u: Array, time: float) -> str | None:
    """Say which step to use, if the reaction at the fine state `u` is too fast for this one."""
    step, comm = float(setting.times[1]), setting.problem.comm
    if not setting.problem.source.depends_on_u or scheme is STEADY:
        return None
    rates = np.nan_to_num(setting.reaction.rates(u, time)[1:], nan=0.0, posinf=0.0, neginf=0.0)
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


def conservation_warning(setting: Setting) -> str | None:
    """With no Dirichlet side only M holds the mean of u, and the round-off in A may swamp it."""
    problem = setting.problem
    if problem.boundary.has_dirichlet:
        return None
    sums = np.array([problem.stiffness.diagonal().sum(), problem.lumped_mass.sum()])
    stiffness, mass = total(problem.comm, sums)
    if (loss := np.finfo(float).eps * setting.duration * stiffness / mass) < 0.01:
        return None
    return (
        f"with no Dirichlet side, round-off may change the mean of u by {min(100 * loss, 100):.0f} "
        "% over so long a run: lower the contrast or the end"
    )


def require_determined(fine: FineSpace, u: Array) -> None:
    """Refuse a steady solution that round-off has made, as it does where the system is singular."""
    problem = fine.problem
    supply = fine.source(u, 0.0) + fine.load(0.0)
    if problem.boundary.has_dirichlet:
        forces = abs(supply) + abs(problem.stiffness @ fine.origin(u, 0.0))
        noise = np.finfo(float).eps * abs(problem.stiffness.diagonal() * u)
        fault, scale = total(problem.comm, np.array([noise.sum(), forces.sum()]))
    else:  # nothing can leave, so the supply must sum to zero
        forces = abs(supply) + abs(fine.source(0 * u, 0.0)) + abs(fine.source(u / 2, 0.0))
        fault, scale = total(problem.comm, np.array([supply.sum(), np.nansum(forces)]))
    if abs(fault) > 0.05 * scale > 0:
        raise InputError(
            "the steady problem is singular to round-off. Each piece of the mesh needs a Dirichlet "
            "side or a source that depends on u, and the contrast must be well under 1e16"
        )
