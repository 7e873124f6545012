"""A field's typical amounts and times, in the units that its laws give them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...mesh.geometry import bounding_box
from ...mesh.numbering import owned_ids
from ...support.parallel import Array, extremes, largest, scrambled, total
from .pointwise import Values

if TYPE_CHECKING:
    from ..problem import Problem
    from .equation import Equation

# About how many nodes show the kinetics of several fields.
NODES = 400


def amounts_of(problem: "Problem", u: Array, initial: Array, duration: float) -> Array:
    """What a unit of u stores, what the run has moved, and what the size of u stands for."""
    mass, ends = problem.lumped_mass, (u, initial)
    stored, passed, driven = [mass * each for each in ends], 0.0, 0.0
    if problem.laws:
        equation, driven = problem.equation, problem.equation.driven
        states = _beside_others(problem, ends)
        stored, network = [*map(equation.stored, states)], equation.network
        if law := equation.storage:
            slopes = law.slope(equation.own, equation.points(states[0]), network.parameters)
            mass = network.at_nodes(network.capacities * slopes)
        if equation.steady:  # its amounts are those that pass through it
            passed = _conductance(equation, states[0]) * largest(problem.comm, u) * duration
            mass = 0 * mass
    held = np.maximum(mass * np.maximum(abs(u), driven), abs(stored[0]))
    sums = np.nansum([mass, abs(stored[0] - stored[1]), held], axis=1)
    return total(problem.comm, sums) + np.array([0, 0, passed])


def throughput(problem: "Problem", u: Array) -> float:
    """About what is conducted from the high values of u to the low, which net flows may hide."""
    low, high = extremes(problem.comm, u)
    span = (high - low) or np.inf
    if problem.laws:  # under gravity a level u flows too, but `falling` stands for that
        equation = problem.equation
        falls = equation.network.drops @ u
        power = np.minimum(abs(falls), abs(falls - equation.rises)) ** 2 @ equation.links / span
    else:
        power = (u - low) / span @ (problem.diffusion @ (u - low))
    return abs(problem.comm.allreduce(power))


def mobility_of(problem: "Problem") -> float:
    """The mean one of the latest balance, or 1 if it has none."""
    if not problem.laws:
        return 1.0
    links = problem.equation.links, problem.equation.network.conductances
    now, plain = total(problem.comm, abs(np.array(links)).sum(axis=1))
    return float(now / plain) if now else 1.0


def pace(problem: "Problem", states: Sequence[Array]) -> float:
    """How many times faster its laws make it diffuse, at these states, than κ and c alone would."""
    if not (problem.laws and states):
        return 1.0
    typical = np.abs([*map(problem.equation.typical, _beside_others(problem, states))])
    return float(np.nan_to_num(np.divide(*np.median(typical, axis=0)), nan=1.0, posinf=1.0))


def gains(equation: "Equation", fields: Values, duration: float) -> Array:
    """About how far a unit of each other field would move this one, through its source.

    A last entry is the change in u that its stored amount and gravity stand for.
    """
    network, own, problem = equation.network, equation.own, equation.problem
    source, stores = equation.reaction, bool(duration) and not equation.steady
    found, points = np.zeros(len(fields) + 1), equation.points(fields)
    for k in source.slopes if source else ():
        found[k] = network.volumes @ abs(source.slope(k, points, network.parameters))  # type: ignore[union-attr]
    if stores and equation.storage:
        found[-1] = abs(equation.stored(fields)).sum() / duration
    found, conductance = total(problem.comm, found), _conductance(equation, fields)
    resistance, found[own] = found[own], 0.0
    if stores:
        capacity = problem.comm.allreduce(network.capacities.sum())
        resistance += capacity * equation.typical(fields)[1] / duration
    found[:-1] /= (resistance + conductance * problem.boundary.anchored) or np.inf
    found[-1] /= resistance + conductance
    if (gravity := equation.laws.gravity) is not None:
        found[-1] += abs(gravity) @ np.ptp(bounding_box(problem.mesh), axis=0)
    return np.nan_to_num(found, posinf=0.0)


def kinetics(equations: Sequence["Equation"], fields: Values) -> tuple[float, float]:
    """The fastest rates at which the sources together make fields grow, and oscillate.

    They are those of the eigenvalues of their Jacobian, at some nodes that no partition changes.
    """
    stored, problem = [e for e in equations if not e.steady], equations[0].problem
    if len(stored) < 2:
        return 0.0, 0.0
    nodes = np.flatnonzero(scrambled(owned_ids(problem.V)) % (problem.dofs // NODES + 1) == 0)
    slopes = np.zeros((len(nodes), len(stored), len(stored)))
    for row, equation in enumerate(stored):
        network, points, source = equation.network, equation.points(fields), equation.reaction
        law, given = equation.storage, (points, network.parameters)
        held = network.at_nodes(
            network.capacities * (law.slope(equation.own, *given) if law else 1)
        )
        for column, other in enumerate(stored):
            if source and other.own in source.slopes:
                gained = network.at_nodes(network.volumes * source.slope(other.own, *given))
                np.divide(gained[nodes], held[nodes], slopes[:, row, column], where=held[nodes] > 0)
    rates = np.linalg.eigvals(np.nan_to_num(slopes, posinf=0.0, neginf=0.0))
    # What dies out within a turn does not oscillate.
    turning = abs(rates.imag) + rates.real.clip(max=0)
    return largest(problem.comm, rates.real.clip(min=0)), largest(problem.comm, turning.clip(min=0))


def _conductance(equation: "Equation", fields: Values) -> float:
    problem = equation.problem
    volume, dim = problem.comm.allreduce(problem.volumes.sum()), problem.mesh.topology.dim
    return problem.typical_kappa * abs(equation.typical(fields)[0]) * volume ** (1 - 2 / dim)


def _beside_others(problem: "Problem", states: Sequence[Array]) -> list[Values]:
    """Each state among the other fields, which stand at their initial ones."""
    parts = problem.coupling.whole().parts if problem.coupling else [problem]
    others = [None if part is problem else part.initial_values() for part in parts]
    return [[u if other is None else other for other in others] for u in states]
