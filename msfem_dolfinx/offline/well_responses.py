"""A few local responses to each well's rate, or flux on a schedule.

u is singular at a well, which no basis of harmonic functions can follow. The responses are Galerkin
unknowns, and not liftings of a given size: in tight rock u lags far behind the rate.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..linalg.distributed import columns
from ..problem.problem import Problem
from ..support.parallel import Array, largest, shared_failure, total
from .basis import Basis
from .lifting import Gluing, mapped, neighborhoods_at
from .neighborhood import Neighborhood, Partition
from .subdomain import Subdomain

# A well has this many responses at each of two rates: this share of its nodes' own rate, and that
# of the whole run. Tight rock needs the one, and open rock the other.
MOMENTS, FAST = 4, 0.3

_kept = WeakKeyDictionary[Basis, tuple[float, sparse.csc_array, sparse.csc_array]]()


def well_responses(basis: Basis, loads: sparse.csc_array, duration: float) -> sparse.csc_array:
    """The responses to these columns, as columns."""
    if not loads.shape[1] or basis.problem.cellwise:  # its global snapshots hold them
        return loads[:, :0]
    # Sweeps and estimates ask for the same responses again and again.
    end, earlier, responses = _kept.get(basis, (None, loads, loads))
    differs = end != duration or earlier.shape != loads.shape or (earlier != loads).nnz
    if basis.problem.comm.allreduce(bool(differs)):
        responses = _responses(basis.subdomain, loads, duration)
        _kept[basis] = duration, loads, responses
    return responses


def _responses(subdomain: Subdomain, loads: sparse.csc_array, duration: float) -> sparse.csc_array:
    problem, count = subdomain.problem, 2 * MOMENTS if duration else 1
    sums = np.array([problem.stiffness.diagonal(), problem.lumped_mass]) @ abs(loads)
    rates = np.divide(*total(problem.comm, sums))  # at which a well's nodes follow their neighbors
    data = mapped(subdomain.link.pull, loads, len(subdomain.x)).tocsr()
    gluing, partition = Gluing(subdomain, count * len(rates)), Partition(subdomain, weighted=False)
    patches = neighborhoods_at(partition, np.diff(data.indptr) > 0)
    with shared_failure(problem.comm):
        for patch in patches:
            rows = data[patch.nodes]
            for well in np.unique(rows.indices):
                load = rows[:, [well]].toarray().ravel()
                if duration:
                    shifts = 1 / duration + np.array([FAST * rates[well], 0.0])
                    gluing.add(
                        patch, count * well + np.arange(count), _moments(patch, load, shifts)
                    )
                else:
                    gluing.add(patch, np.array([well]), patch.solve(load)[:, None])
    responses = gluing.functions()
    parts = [responses[:, k : k + count] for k in range(0, responses.shape[1], count)]
    return sparse.hstack([_orthogonal(problem, part) for part in parts], format="csc")


def _moments(patch: Neighborhood, load: Array, shifts: Array) -> Array:
    """A rational Krylov sequence: (A + σM) ψ = load, and σMψ is the next load."""
    mass, found = patch.storage(), []
    for shift in shifts:
        matrix = patch.stiffness.copy()
        matrix.data += shift * mass.data
        factor = patch.factor(patch.held | patch.rim, matrix)
        for _ in range(MOMENTS):
            found.append(factor.solve(load))
            load = shift * (mass @ found[-1])
    return np.transpose(found)


def _orthogonal(problem: Problem, functions: sparse.csc_array) -> sparse.csc_array:
    """The same span, in functions of height 1: their coefficients are then of the size of u."""
    found: list[Array] = []
    for k in range(functions.shape[1]):
        function = functions[:, [k]].toarray().ravel()
        function /= largest(problem.comm, function) or 1.0
        for other in found * 2:
            overlap, square = total(problem.comm, np.array([other @ function, other @ other]))
            function -= overlap / square * other
        if (height := largest(problem.comm, function)) > 1e-6:
            found.append(function / height)
    return columns(problem.owned, ((np.flatnonzero(f), f[f != 0]) for f in found))
