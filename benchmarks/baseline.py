"""The solver to beat: a plain DOLFINx script, with the linear solver of a skilled user."""

from mpi4py import MPI

import ufl
from cases import END, initial
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from msfem_dolfinx import sample_field

# The flags that the library compiles with.
JIT = {"cffi_extra_compile_args": ["-O3", "-fno-math-errno", "-fno-trapping-math"]}
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"}
# PETSc's own factors solve twice as fast as MUMPS's, and take far longer to make.
NATIVE = DIRECT | {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
MUMPS = DIRECT | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}
# On a plane mesh, CHOLMOD's supernodes make its factors sooner and its solves slower.
CHOLMOD = DIRECT | {"pc_factor_mat_solver_type": "cholmod", "mat_cholmod_factor": "SIMPLICIAL"}
# Its guess combines the last solutions, so it mostly needs one iteration.
CG = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_rtol": 1e-6,
    "ksp_converged_use_initial_residual_norm": True,
    "ksp_error_if_not_converged": True,
    "ksp_guess_type": "fischer",
    "ksp_guess_fischer_model": "3,8",
}
GAMG = CG | {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
HYPRE = CG | {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.25,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
SOLVERS = {"petsc": NATIVE, "mumps": MUMPS, "cholmod": CHOLMOD, "gamg": GAMG, "hypre": HYPRE}


def available(case):
    """The solvers that this PETSc has. Factors of the grids in 3D would take gigabytes."""
    names = SOLVERS if len(case.cells) == 2 else ("gamg", "hypre")
    return [n for n in names if n in ("petsc", "gamg") or PETSc.Sys.hasExternalPackage(n)]


def fastest(case, steps):
    """As the part `solvers` of the benchmarks finds."""
    if len(case.cells) == 3:
        order = ["hypre", "gamg"]
    elif MPI.COMM_WORLD.size > 1:
        order = ["mumps"]
    else:
        order = ["petsc"] if case.cells[0] <= 512 and steps > 100 else ["cholmod", "petsc"]
    return next(name for name in order if name in available(case))


class Baseline:
    """`steps` equal steps of ETD or SBDF2, with one matrix."""

    def __init__(self, case, steps, scheme="etd", solver=None):
        comm, planar = MPI.COMM_WORLD, len(case.cells) == 2
        if planar:
            domain = mesh.create_unit_square(comm, *case.cells, mesh.CellType.quadrilateral)
        else:
            domain = mesh.create_unit_cube(comm, *case.cells, mesh.CellType.hexahedron)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        facet = domain.topology.dim - 1
        domain.topology.create_connectivity(facet, facet + 1)
        sides = mesh.exterior_facet_indices(domain.topology)
        self.bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, facet, sides), V)
        self.kappa, self.eps = sample_field(domain, case.field()), fem.Constant(domain, case.eps)
        self.u, self.start, self.steps, self.scheme = (
            *(fem.Function(V) for _ in "ab"),
            steps,
            scheme,
        )

        u, w, v, dx = self.u, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2)
        weight = fem.Constant(domain, END / steps * (1 if scheme == "etd" else 2 / 3))
        rate = weight / (self.eps * self.eps)
        self.reacted = u * ufl.exp(rate * (1 - u * u))
        if scheme == "sbdf2":
            self.reacted = self.start + rate * u * (1 - u * u)
        self.L = fem.form(self.reacted * v * dx, jit_options=JIT)
        a = (w * v + weight * self.kappa * ufl.inner(ufl.grad(w), ufl.grad(v))) * dx
        self.matrix = assemble_matrix(fem.form(a, jit_options=JIT), [self.bc])
        self.matrix.assemble()

        options = SOLVERS[solver or fastest(case, steps)]
        self.solver, database = PETSc.KSP().create(comm), PETSc.Options(f"baseline{id(self)}_")
        for key, value in options.items():
            database[key] = value
        self.solver.setOptionsPrefix(database.prefix)
        self.solver.setOperators(self.matrix)
        self.solver.setFromOptions()
        self.solver.setUp()
        self._load, self._result = (fem.Function(V).x for _ in "ab")
        self._iterative = self.solver if options["ksp_type"] == "cg" else None

    def run(self, watch=None, stop=None):
        self.u.interpolate(initial)
        self.bc.set(self.u.x.array)
        u, before = self.u.x.array.copy(), None
        for step in range(stop or self.steps):
            if self.scheme == "etd":
                new = self._solve(u)
            elif before is None:  # Euler stages with the same matrix keep the order
                early = self._solve(self._solve(u, u), u)
                new = (early + self._solve(early, early)) / 2
            else:
                new = self._solve(2 * u - before if step > 1 else u, (4 * u - before) / 3)
            if watch:
                watch(step, u, self._load.array)
            u, before = new, u
        self.u.x.array[:] = u
        return self.u

    def _solve(self, at, start=None):
        load, result = self._load, self._result
        self.u.x.array[:] = at
        if start is not None:
            self.start.x.array[:] = start
        load.array[:] = 0.0
        fem.assemble_vector(load.array, self.L)
        load.scatter_reverse(la.InsertMode.add)
        self.bc.set(load.array)
        # PETSc would spend a cycle on the solution's size. The last solution gives it for nothing.
        if self._iterative and (energy := abs(load.petsc_vec.dot(result.petsc_vec))):
            self._iterative.setTolerances(rtol=0.0, atol=CG["ksp_rtol"] * energy**0.5)
        self.solver.solve(load.petsc_vec, result.petsc_vec)
        result.scatter_forward()
        return result.array.copy()
