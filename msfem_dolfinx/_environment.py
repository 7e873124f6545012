"""Load MPI first, and check that the FEniCSx stack is one that we can use.

The `run` script also runs this file on its own, so it imports nothing from the package.
"""

import re
from importlib import import_module
from types import ModuleType

_ADVICE = (
    "msfem-dolfinx needs DOLFINx 0.11 with real float64 scalars, petsc4py and slepc4py. In a "
    "checkout, ./run installs them, and so does: conda env create -f environment.yml. With pip "
    "alone, on Linux x86-64, install msfem-dolfinx with its [wheel] extra in a new virtual "
    "environment. Or use the Docker image dolfinx/dolfinx:v0.11.0."
)
# The first releases with `Options.used` and with `DS.solve`.
_OLDEST = {"petsc4py": "3.23", "slepc4py": "3.23.3"}


def _load(name: str) -> ModuleType:
    try:
        return import_module(name)
    except (ImportError, OSError, RuntimeError) as error:  # the last two: a missing library
        raise ImportError(f"Cannot import {name} ({error}). {_ADVICE}") from error


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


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
    for name, oldest in _OLDEST.items():
        if _numbers(found := _load(name).__version__) < _numbers(oldest):
            raise ImportError(f"Found {name} {found}, which is older than {oldest}. {_ADVICE}")


_check()
