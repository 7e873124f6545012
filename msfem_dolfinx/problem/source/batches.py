"""Runs FFCx's kernel of a linear form on several cells at once.

DOLFINx calls a kernel through a pointer, one cell at a time. Compiled into a loop, it takes the
processor's vector instructions, and equal cells share one Jacobian. That is 3 to 10 times as quick.
"""

import re
from collections.abc import Callable
from functools import partial
from importlib.resources import files

import ffcx
import numpy as np
from dolfinx import fem
from ffcx.compiler import compile_ufl_objects
from ffcx.naming import compute_signature
from ufl.algorithms.analysis import extract_type
from ufl.classes import GeometricQuantity

from ...mesh.geometry import is_congruent
from ...support.compilation import native_module
from ...support.parallel import Array, Indices

# On fewer cells, a run of a thousand steps would not make up for the compilation.
FEWEST_CELLS = 10_000
# A kernel's loops must be unrolled for the one over cells to be innermost. Longer ones than this
# come from rules of high degree, and would take minutes to compile.
LONGEST_LOOP = 16

DECLARATIONS = """
void assemble(int, const int *, const int *, const double *const *, const int *const *,
              const double *, const double *, const int *, double *);
"""
# glibc has vector forms of these, but declares them only under -ffast-math.
VECTOR_MATH = """
#include <math.h>
#if defined __x86_64__ && defined __GLIBC__ && !defined __clang__
#define VECTOR __attribute__((simd("notinbranch"), const))
#if __GLIBC_PREREQ(2, 22)
VECTOR double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif
#if __GLIBC_PREREQ(2, 35)
VECTOR double tanh(double), atan(double), erf(double);
#endif
#endif
"""
# For some cells, what adds the form on them to a vector.
Loop = Callable[[Indices], Callable[[Array], None]]


def batched_loop(compiled: "fem.forms.CompiledForm", V: fem.FunctionSpace) -> Loop | None:
    """The loop for a form with one integral over cells, where it applies and pays. Collective."""
    form, mesh, header = compiled.ufl_form, V.mesh, compiled.ufcx_form
    used = [header.original_coefficient_positions[k] for k in range(header.num_coefficients)]
    functions = [form.coefficients()[k] for k in used]
    spaces = [f.function_space for f in functions]
    if (
        mesh.topology.index_map(mesh.topology.dim).size_global < FEWEST_CELLS
        or header.form_integral_offsets[1] != 1
        or any(s.mesh is not mesh or s.element.needs_dof_transformations for s in spaces)
        or any(held.dtype != np.float64 for held in (*functions, *form.constants()))
    ):
        return None
    shapes = [(s.dofmap.list.shape[1], s.dofmap.bs) for s in spaces]
    starts = np.cumsum([0, *(dofs * block for dofs, block in shapes)])
    listed = (f"X({k}, {starts[k]}, {dofs}, {block})" for k, (dofs, block) in enumerate(shapes))
    macros = {
        "COEFFICIENTS(X)": " ".join(listed),
        "VALUES": starts[-1],
        "CONSTANTS": sum(constant.value.size for constant in form.constants()),
        "NODES": V.dofmap.list.shape[1],
        "CORNERS": mesh.geometry.dofmaps[0].shape[1],
        "DIMENSION": mesh.geometry.dim,
        "CONGRUENT": int(not extract_type(form, GeometricQuantity) and is_congruent(mesh)),
    }
    loop = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    loop += files(__package__).joinpath("batches.c").read_text(encoding="utf-8")
    key = compute_signature([form], f"{ffcx.get_options()} {VECTOR_MATH} {loop}")
    # Without fused products, a comparison in the source falls as it does in DOLFINx's own loop.
    module = native_module(
        mesh.comm, key, DECLARATIONS, lambda: _kernel(compiled) + loop, "-ffp-contract=off"
    )

    doubles, integers = (partial(module.ffi.from_buffer, kind) for kind in ("double[]", "int[]"))
    # All of these are views, which follow what is later written to the Functions and Constants.
    arrays, dofmaps = [doubles(f.x.array) for f in functions], [s.dofmap.list for s in spaces]
    dofmap, *dofmaps = map(integers, (V.dofmap.list, *dofmaps))
    geometry = doubles(mesh.geometry.x), integers(mesh.geometry.dofmaps[0])
    constants = [np.zeros(0), *(constant.value.reshape(-1) for constant in form.constants())]

    def on_cells(cells: Indices) -> Callable[[Array], None]:
        run = partial(module.lib.assemble, len(cells), integers(cells), dofmap, arrays, dofmaps)
        return lambda vector: run(doubles(np.concatenate(constants)), *geometry, doubles(vector))

    return on_cells


def _kernel(compiled: "fem.forms.CompiledForm") -> str:
    """FFCx's code, with its kernel inlined and its short loops unrolled."""

    def unrolled(loop: re.Match) -> str:
        return f'_Pragma("GCC unroll {loop[1]}") ' * (0 < int(loop[1]) <= LONGEST_LOOP) + loop[0]

    options = ffcx.get_options({"scalar_type": compiled.dtype})
    (_, code), _ = compile_ufl_objects([compiled.ufl_form], options, namespace="batch")
    (name,) = re.findall(r"void (tabulate_tensor_\w+)\(", code)
    code = code.replace(f"void {name}", f"static inline __attribute__((always_inline)) void {name}")
    code = re.sub(r"for \(int \w+ = 0; \w+ < (\d+);", unrolled, code)
    return f"{VECTOR_MATH}{code}\n#define KERNEL {name}\n"
