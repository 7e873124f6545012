"""Global snapshots from a loose iterative solver give as good a basis as exact ones."""

import numpy as np
import pytest
from petsc4py import PETSc
from problems import medium, side, space

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg.multigrid import multigrid_options
from msfem_dolfinx.offline.responses import OWN_TOLERANCE
from msfem_dolfinx.problem import fine_solver


@pytest.mark.parametrize("level", [0.0, 293.0])
@pytest.mark.parametrize("timing", [{}, {"step": 0.01, "end": 0.5, "scheme": "sbdf2"}])
def test_with_liftings_across_inclusions(monkeypatch, timing, level):
    V, errors = space([36, 36]), []
    bcs = [
        msfem.Robin(side(V, 0, 0.0), 30.0, lambda t: level + np.cos(9 * t)),
        msfem.Dirichlet(side(V, 0, 1.0), level + 2),
    ]
    for _ in range(2):
        problem = msfem.Problem(V, medium(V, "inclusions", 1e6), 1.0, level, bcs)
        basis = msfem.build_basis(problem, (6, 6), 6, snapshots="global", end=timing.get("end"))
        errors.append(msfem.solve(problem, basis, **timing).estimates.space.energy)
        monkeypatch.setattr(
            fine_solver, "fastest_options", lambda mat, *_: multigrid_options(mat, False)
        )
    # hypre's loose solves only just meet their tolerance, where GAMG's do better.
    floor = OWN_TOLERANCE if PETSc.Sys.hasExternalPackage("hypre") else None
    assert errors[1] == pytest.approx(errors[0], rel=0.2, abs=floor)
