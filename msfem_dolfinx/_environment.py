"""Load MPI first, and check that the FEniCSx stack is one that we can use.

The `run` script also runs this file on its own, so it imports nothing from the package.
"""

from importlib import import_module
from types import ModuleType

_ADVICE = (
    "msfem-dolfinx needs DOLFINx 0.11 with real float64 scalars, petsc4py and slepc4py. On Linux "
    "x86-64, install msfem-dolfinx with its [wheel] extra in a new virtual environment. "
    "Elsewhere, use the Docker image dolfinx/dolfinx:v0.11.0, or: conda install -c conda-forge "
    'fenics-dolfinx=0.11 "petsc=*=real*" slepc4py mpich'
)


def _load(name: str) -> ModuleType:
    try:
        return import_module(name)
    except (ImportError, OSError, RuntimeError) as error:  # the last two: a missing library
        raise ImportError(f"Cannot import {name} ({error}). {_ADVICE}") from error


def _check() -> None:
    _load("mpi4py.MPI")  # DOLFINx and PETSc link to the MPI library that this loads
    dolfinx = _load("dolfinx")
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise ImportError(f"Found DOLFINx {dolfinx.__version__} at {dolfinx.__file__}. {_ADVICE}")
    scalar = _load("numpy").dtype(_load("petsc4py.PETSc").ScalarType)
    if scalar.kind == "c":
        raise ImportError(
            f"PETSc is built with complex scalars, which are not supported. {_ADVICE}\n"
            "In the DOLFINx image, `source dolfinx-real-mode` selects real scalars."
        )
    if scalar.name != "float64":
        raise ImportError(f"PETSc is built with {scalar.name} scalars. {_ADVICE}")
    if not dolfinx.has_petsc4py:
        raise ImportError(f"DOLFINx is built without petsc4py. {_ADVICE}")
    _load("slepc4py.SLEPc")


_check()
