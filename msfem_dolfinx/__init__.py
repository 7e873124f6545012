"""Multiscale finite elements for high-contrast reaction-diffusion, on FEniCSx.

The names below are the public interface. The modules behind them may change.
"""

from . import _environment  # noqa: F401

# isort: split
from .boundary import Dirichlet, Flux
from .box import box_mesh
from .building import build_basis
from .deim.options import Deim
from .deim.pod import Pod
from .errors import AccuracyWarning, InputError, SolverError
from .generators import generate_field
from .io.fields import read_field
from .io.meshes import read_mesh
from .io.stored import Checkpoint, load_basis, load_pod, save_basis, save_pod
from .kappa import region_field, sample_field
from .norms import relative_errors
from .offline.basis import Basis
from .offline.neighborhood import Neighborhood
from .offline.spectral import harmonic_modes
from .online.options import Online
from .problem import Problem
from .raster import Raster
from .results import Solution, State
from .solving import solve
from .stepping.schemes import Scheme, Stage
from .sweeping import SweepError, sweep

__all__ = [
    "AccuracyWarning",
    "Basis",
    "Checkpoint",
    "Deim",
    "Dirichlet",
    "Flux",
    "InputError",
    "Neighborhood",
    "Online",
    "Pod",
    "Problem",
    "Raster",
    "Scheme",
    "Solution",
    "SolverError",
    "Stage",
    "State",
    "SweepError",
    "box_mesh",
    "build_basis",
    "generate_field",
    "harmonic_modes",
    "load_basis",
    "load_pod",
    "read_field",
    "read_mesh",
    "region_field",
    "relative_errors",
    "sample_field",
    "save_basis",
    "save_pod",
    "solve",
    "sweep",
]
