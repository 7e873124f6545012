"""The solver to beat: a plain DOLFINx script that factors once."""

from mpi4py import MPI

import ufl
from cases import STEP, initial
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from msfem_dolfinx import sample_field

# The flags that the library compiles with.
JIT = {"cffi_extra_compile_args": ["-O3", "-fno-math-errno", "-fno-trapping-math"]}


class Baseline:
    def __init__(self, case):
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
        self.u = u = fem.Function(V)

        w, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2)
        self.a = (w * v + STEP * self.kappa * ufl.inner(ufl.grad(w), ufl.grad(v))) * dx
        self.reacted = u * ufl.exp(STEP / (self.eps * self.eps) * (1 - u * u))
        self.L = fem.form(self.reacted * v * dx, jit_options=JIT)
        self.matrix = assemble_matrix(fem.form(self.a, jit_options=JIT), [self.bc])
        self.matrix.assemble()

        # The fastest for 1000 steps: PETSc's own Cholesky in 2D on one rank, and else MUMPS.
        self.solver = PETSc.KSP().create(comm)
        self.solver.setOperators(self.matrix)
        self.solver.setType("preonly")
        self.solver.pc.setType("cholesky")
        if planar and comm.size == 1:
            self.solver.pc.setFactorOrdering("nd")
        else:
            self.solver.pc.setFactorSolverType("mumps")
        self.solver.setUp()

    def run(self, steps, watch=None):
        u, b = self.u, fem.Function(self.V).x
        u.interpolate(initial)
        self.bc.set(u.x.array)
        for step in range(steps):
            b.array[:] = 0.0
            fem.assemble_vector(b.array, self.L)
            b.scatter_reverse(la.InsertMode.add)
            self.bc.set(b.array)
            if watch:
                watch(step, u.x.array, b.array)
            self.solver.solve(b.petsc_vec, u.x.petsc_vec)
            u.x.scatter_forward()
        return u
