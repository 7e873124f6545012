"""Digests of what stored data depends on. They are the same on any number of ranks."""

import hashlib
import json
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...mesh.numbering import cell_keys, is_cellwise, node_coordinates, node_ids, owned_ids
from ...problem.coefficients import cell_values
from ...problem.problem import Problem
from ...problem.source import Reaction
from ...problem.wells import as_numbers
from ...stepping.setting import Setting
from ...support.parallel import Array, Indices, largest, scrambled

# Reals are compared to about eight digits, so another compiler's round-off does not count.
KEPT_BITS = 26
# A file without this digest is known by the midpoints alone, as all of version 1 are.
WITHIN = "the layers within cells"
BORES = "wells with a radius"


def compared(then: dict[str, Any], now: dict[str, Any], version: int | None) -> list[str]:
    """The parts in which a file of this format must agree with a problem."""
    blind = {WITHIN} - set(then)
    if version == 2:  # it may have the wells' indices in its transfer, down to their round-off
        for name in set(now) - set(then):
            if (transfer := name.replace(BORES, "transfer")) in then:
                blind |= {name, transfer}
    return [name for name in now | then if name not in blind]


def of_mesh(V: fem.FunctionSpace) -> dict[str, str]:
    owned, comm = V.dofmap.index_map.size_local, V.mesh.comm
    nodes = of_values(comm, owned_ids(V), node_coordinates(V)[:owned])
    keys = cell_keys(V)
    digests = {"mesh": nodes + of_values(comm, keys, np.zeros(len(keys)))}
    return digests | {"elements": "cells"} if is_cellwise(V) else digests


def of_medium(problem: Problem) -> dict[str, str]:
    """The mesh, the operators and the Dirichlet nodes: all that a basis must agree with."""
    within, problem = problem if problem.averaged else None, problem.at_nodes
    keys, fixed = cell_keys(problem.V), node_ids(problem.V)[problem.boundary.fixed]
    digests = of_mesh(problem.V) | {
        "kappa": of_values(problem.comm, keys, cell_values(problem.kappa)[: len(keys)]),
        "boundary": of_values(problem.comm, fixed, np.zeros(len(fixed))),
    }
    # These are named only where a problem has them, so that earlier files stay valid.
    if problem.capacity is not None:
        capacity = cell_values(problem.capacity)[: len(keys)]
        digests["capacity"] = of_values(problem.comm, keys, capacity)
    if within:
        parts = [
            cell_values(f)[: len(keys)] for f in (within.kappa, within.capacity) if f is not None
        ]
        digests[WITHIN] = "".join(of_values(problem.comm, keys, part) for part in parts)
    if problem.lumped:
        digests["mass"] = "lumped"
    if problem.faces:  # a deck may have edited them
        digests["faces"] = of_values(problem.comm, keys, problem.faces.sums)
    if problem.robin is not None:
        diagonal, bores = problem.robin.diagonal(), []
        nodes = {term.name: term.nodes for term in problem.boundary.wells}
        for (name, well), place in zip(problem.wells.items(), problem.places, strict=True):
            if name in problem.boundary.exchanges:  # it is known by what was given
                diagonal[nodes[name]] = 0.0
                bores.append([place, *as_numbers([well.radius, well.skin]), well.rate is None])
        digests["transfer"] = of_values(problem.comm, owned_ids(problem.V), diagonal)
        digests |= {BORES: of_options(bores)} if bores else {}
    return digests


def sampled_reaction(setting: Setting) -> Reaction:
    """That by whose values a source is known."""
    problem = setting.problem
    source = problem.at_nodes.source if problem.source.is_narrow else problem.source
    return source.reaction(setting.scheme.integrand)


def of_options(options: Any) -> str:
    return hashlib.sha256(json.dumps(options, sort_keys=True).encode()).hexdigest()[:16]


def of_data(comm: MPI.Comm, keys: Indices, values: Array) -> str:
    """`of_values` to eight digits of the largest, so that what cancels to round-off is zero."""
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    # The factor keeps a round number such as 1 away from the step between two exponents.
    shift = KEPT_BITS - np.frexp(0.713 * largest(comm, values))[1]
    return of_values(comm, keys, np.ldexp(np.round(np.ldexp(values, shift)), -shift))


def of_values(comm: MPI.Comm, keys: Indices, values: Array) -> str:
    """Sum a hash of each key with its row of values, which no ordering can change."""
    hashes = scrambled(keys)
    for column in values.reshape(len(keys), int(np.prod(values.shape[1:]))).T:
        mantissa, exponent = np.frexp(np.nan_to_num(column, posinf=0.0, neginf=0.0))
        rounded = np.ldexp(np.round(mantissa * 2**KEPT_BITS), exponent - KEPT_BITS) + 0.0
        hashes = scrambled(hashes ^ rounded.view(np.uint64))
    return f"{comm.allreduce(int(hashes.sum())) % 2**64:016x}"
