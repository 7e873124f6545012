"""The benchmark's problems: Allen-Cahn by ETD, on channels of contrast 1e4, with u = 0 outside."""

import os
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

from dolfinx import fem

import msfem_dolfinx as msfem

END, STEPS = 0.1, 1000
STEP = END / STEPS
GLOBAL, DEIM = {"snapshots": "global"}, {"deim": msfem.Deim(1e-4)}
DEFAULT_DEIM = {"deim": msfem.Deim()}


class Case(NamedTuple):
    cells: tuple
    coarse: tuple
    modes: int = 6
    eps: float = 0.1
    options: dict = DEIM
    field_cells: int = 256
    medium: str = "strands"
    space: dict = GLOBAL

    def basis(self, problem):
        return msfem.build_basis(problem, self.coarse, self.modes, **self.space, end=END)

    def field(self):
        if len(self.cells) == 2 and "MSFEM_BENCHMARK_FIELD" in os.environ:
            return msfem.read_field(os.environ["MSFEM_BENCHMARK_FIELD"]).values
        return msfem.generate_field(self.medium, [self.field_cells] * len(self.cells), 1e4, seed=0)


CASES = {
    "smooth": Case((256, 256), (16, 16)),
    "crossing": Case((256, 256), (16, 16), medium="channels"),
    "large": Case((1024, 1024), (32, 32), 4, options=DEFAULT_DEIM, medium="channels"),
    "3d": Case(
        (64,) * 3,
        (8,) * 3,
        8,
        options={"deim": msfem.Deim(3e-4)},
        field_cells=64,
        medium="channels",
    ),
    "paper": Case((256, 256), (16, 16), 5, options=DEFAULT_DEIM, space={}),
    "sharp": Case((256, 256), (16, 16), 3, 0.01, {"online": msfem.Online(tolerance=5e-3)}),
    # For scaling: the neighborhoods of "large", the coarse grid of "smooth", and a middle size.
    "small": Case((256, 256), (8, 8), 4, options=DEFAULT_DEIM, medium="channels"),
    "refined": Case((1024, 1024), (16, 16)),
    "medium": Case((512, 512), (32, 32)),
    # For warming the compile cache. They are just large enough to assemble in batches.
    "tiny": Case((104, 104), (4, 4)),
    "tiny-3d": Case((22, 22, 22), (2, 2, 2), field_cells=22),
}


def initial(x):
    return 4 * (0.5 - x[0]) * (0.5 - x[1])


def make_problem(case):
    """The problem, and its ε."""
    mesh = msfem.box_mesh(case.cells)
    eps = fem.Constant(mesh, case.eps)
    problem = msfem.Problem(
        fem.functionspace(mesh, ("Lagrange", 1)),
        msfem.sample_field(mesh, case.field()),
        lambda u: (u - u * u * u) / (eps * eps),
        initial,
        [msfem.Dirichlet()],
    )
    return problem, eps
