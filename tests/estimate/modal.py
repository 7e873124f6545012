"""An independent integrator for linear problems whose data is piecewise linear in time.

It shares only the matrices with the library. Each mode is integrated exactly, and the modes are
those of a rational Krylov space that holds every response to about six digits.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from scipy.special import factorial


class Truth(NamedTuple):
    values: np.ndarray
    volumes: dict
    probes: dict
    stored: np.ndarray
    span: float


def as_scipy(mat):
    return sparse.csr_array(mat.getValuesCSR()[::-1], shape=mat.getSize())


def modes_of(K, M, loads, end):
    found, fastest = [splu(M.tocsc()).solve(loads)], 5 * (K.diagonal() / M.diagonal()).max()
    for shift in np.geomspace(1 / end, fastest, 2 + int(np.log10(max(fastest * end, 1)))):
        solve, load = splu((K + shift * M).tocsc(), "MMD_AT_PLUS_A").solve, loads
        for _ in range(7):
            found.append(solve(load))
            load = M @ found[-1]
    rows = np.hstack(found)
    rows = linalg.orth(rows / (np.linalg.norm(rows, axis=0) + 1e-300), 1e-12)
    rates, mixes = linalg.eigh(rows.T @ (K @ rows), rows.T @ (M @ rows))
    return rates, rows @ mixes


def phis(z):
    """The first three of the exponential integrators' functions, at -z."""
    small, safe = abs(z) < 1e-2, np.where(abs(z) < 1e-2, 1.0, z)
    first = -np.expm1(-safe) / safe
    second = (1 - first) / safe
    # An offset of u magnifies what a shorter series would leave out.
    series = [np.polyval(1 / factorial(np.arange(k + 6, k - 1, -1)), -z * small) for k in (1, 2, 3)]
    return np.where(small, series, [first, second, (1 / 2 - second) / safe])


def integrated(problem, data, knots, times, decay=0.0):
    """The record at `times`, and the last state, on one rank.

    `data` has a function of t for each side and well, which is linear between the `knots`. The
    source is -decay c u.
    """
    M, terms, fixed = as_scipy(problem.M), problem.boundary.terms, problem.boundary.fixed
    K, free = as_scipy(problem.A) + decay * M, np.setdiff1d(np.arange(problem.dofs), fixed)
    shapes = np.zeros((problem.dofs, len(terms)))
    for column, term in zip(shapes.T, terms, strict=True):
        column[term.nodes] = term.shape
    held = np.array([term.kind == "value" for term in terms], dtype=bool)
    inner, lifted = M[free][:, free], shapes * held
    # In u less these liftings, the data's derivative drops out, and so its jumps are allowed.
    lifted[free] = -splu(inner.tocsc()).solve((M @ lifted)[free])
    loads = (shapes * ~held - K @ lifted)[free]

    def given(t):
        return np.array([data[term.name](t) for term in terms])

    initial = problem.initial_values()
    start = inner @ (initial - lifted @ given(0.0))[free]
    rates, modes = modes_of(K[free][:, free], inner, np.c_[loads, start], times[-1])
    y, drives = modes.T @ start, modes.T @ loads
    grid = np.union1d(times, knots[knots < times[-1]])
    rows, sums = [np.r_[y, given(0.0)]], [np.zeros(len(y) + len(terms))]
    for before, length in zip(grid, np.diff(grid), strict=False):
        early, late = given(before + length / 4), given(before + 3 * length / 4)
        first, rise = (3 * early - late) / 2, 2 * (late - early)
        a, b, c = phis(rates * length)
        mean = a * y + length * (b * (drives @ first) + c * (drives @ rise))
        y = np.exp(-rates * length) * y + length * (a * (drives @ first) + b * (drives @ rise))
        rows.append(np.r_[y, first + rise])
        sums.append(sums[-1] + length * np.r_[mean, first + rise / 2])
    rows, sums = (np.array(table)[np.searchsorted(grid, times)] for table in (rows, sums))
    functions = np.zeros((problem.dofs, len(y)))
    functions[free] = modes
    functions = np.c_[functions, lifted]

    volumes = {}
    for k, (term, shape) in enumerate(zip(terms, shapes.T, strict=True)):
        if term.kind == "value":
            content = rows @ (shape @ M @ functions)
            volumes[term.name] = content - content[0] + sums @ (shape @ K @ functions)
            volumes[term.name] -= sums[:, len(y) :] @ (shape @ (shapes * ~held))
        else:
            volumes[term.name] = shape.sum() * sums[:, len(y) + k]
            if term.kind == "transfer":
                volumes[term.name] -= sums @ (shape @ functions)
    probes = {name: rows @ (w @ functions[nodes]) for name, (nodes, w) in problem.probes.items()}
    span = np.ptp(rows[:: len(rows) // 50 + 1] @ functions.T)
    return Truth(functions @ rows[-1], volumes, probes, rows @ (M.sum(axis=0) @ functions), span)
