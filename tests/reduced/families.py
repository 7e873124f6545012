"""Small problems with parameters. Each gives its problem, its ranges and its steps."""

import numpy as np
import ufl
from dolfinx import fem
from problems import allen_cahn, medium, saddle, side, space

import msfem_dolfinx as msfem

PROBES = {"mid": [0.45, 0.55]}


def constants(V, *values):
    return [fem.Constant(V.mesh, float(value)) for value in values]


def fronts(scheme="etd"):
    problem = allen_cahn(space([24, 24]), initial=saddle)
    return problem, {problem.eps: (0.08, 0.12)}, {"step": 1e-3, "end": 0.06, "scheme": scheme}


def quadrants(steady=False):
    """κ in four regions, between two sides with values."""
    V = space([16, 16])
    x, k = ufl.SpatialCoordinate(V.mesh), constants(V, 1, 1, 1, 1)
    halves = [ufl.conditional(x[1] < 0.5, *pair) for pair in (k[:2], k[2:])]
    bcs = [
        msfem.Dirichlet(side(V, 0, 0.0), 1.0, name="left"),
        msfem.Dirichlet(side(V, 0, 1.0), 0.0, name="right"),
    ]
    kappa = medium(V, "lognormal", 30) * ufl.conditional(x[0] < 0.5, *halves)
    problem = msfem.Problem(V, kappa, bcs=bcs, probes=PROBES, mass="lumped")
    ranges = dict.fromkeys(k if steady else k[1:], (0.01, 1.0))
    return problem, ranges, {} if steady else {"step": 0.01, "end": 0.3}


def heated():
    """Kelvin, with parameters in the capacity, a Robin side, a schedule and the initial state."""
    V = space([16, 16], simplices=True)
    x, (c, ambient, rate, waves) = ufl.SpatialCoordinate(V.mesh), constants(V, 1, 293, 1, 2)
    shifts = msfem.Schedule([0, 0.105, 0.2], [1, 0, 2], between="step")
    problem = msfem.Problem(
        V,
        medium(V, "lognormal", 10),
        lambda x, t, u: x[0] * ufl.sin(9 * t) - 0.5 * (u - 293) ** 3,
        lambda x: 293 + 0.3 * np.sin(waves.value * x[0]),
        [
            msfem.Robin(side(V, 0, 1.0), 4.0, ambient, name="air"),
            msfem.Dirichlet(side(V, 0, 0.0), lambda t: 293 + t, name="wall"),
        ],
        capacity=ufl.conditional(x[1] < 0.5, c, 1.0),
        wells={"heater": msfem.Well([0.3, 0.6], rate=lambda t: rate.value * shifts(t))},
        probes=PROBES,
    )
    ranges = {c: (1, 5), ambient: (292, 294), rate: (0.5, 2), waves: (1, 3)}
    return problem, ranges, {"step": 0.01, "end": 0.3, "scheme": "sbdf2"}


def absorbing():
    """Steady, closed and nonlinear, with a lumped mass."""
    V = space([6, 6, 6])
    (supply,) = constants(V, 1)
    problem = msfem.Problem(
        V,
        medium(V, "lognormal", 10),
        lambda x, u: supply * x[0] ** 2 - u - u**3,
        0.5,
        mass="lumped",
    )
    return problem, {supply: (1, 30)}, {}


def doublet():
    """Steady, closed and linear."""
    V = space([12, 12])
    rate, k = constants(V, 1, 0)
    wells = {"in": msfem.Well([0.2, 0.2], rate=rate), "out": msfem.Well([0.8, 0.7], rate=-rate)}
    kappa = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.5, 10**k, 1.0)
    return msfem.Problem(V, kappa, wells=wells, probes=PROBES), {rate: (1, 2), k: (-1, 1)}, {}


FAMILIES = {
    "etd": fronts,
    "implicit-euler": lambda: fronts("implicit-euler"),
    "regions": quadrants,
    "steady regions": lambda: quadrants(steady=True),
    "kelvin": heated,
    "steady nonlinear": absorbing,
    "steady closed": doublet,
}


def fine_solution(problem, ranges, steps, values):
    for constant, value in zip(ranges, values, strict=True):
        constant.value = value
    return msfem.solve(problem.renewed(), **steps, estimate="residual")
