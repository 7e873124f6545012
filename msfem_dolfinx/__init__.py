"""Multiscale finite elements for high-contrast reaction-diffusion, on FEniCSx.

The names below are the public interface. The modules behind them may change.
"""

from . import _environment  # noqa: F401

# isort: split
from .case.loading import LoadedCase, load_case
from .deim.options import Deim
from .deim.pod import Pod
from .driver.build import build_basis
from .driver.improve import improve_basis
from .driver.solution import Route, Solution, State
from .driver.solve import solve
from .driver.steady_state import SteadyState
from .estimate.scale import Estimate, Estimates
from .io.fields.field import read_field
from .io.meshes.mesh_file import read_mesh
from .io.schedule_file import read_schedule
from .io.storage.checkpoint import Checkpoint
from .io.storage.model_file import load_model, save_model
from .io.storage.offline_data import load_basis, load_pod, save_basis, save_pod
from .mesh.box import box_mesh
from .mesh.periodic import periodic_mesh
from .offline.basis import Basis
from .offline.neighborhood import Neighborhood
from .offline.spectral import harmonic_modes
from .online.options import Online
from .pictures.plot import plot
from .pictures.raster import Raster
from .problem.coefficients import region_field, sample_field
from .problem.conditions import Dirichlet, Flux, Robin
from .problem.coupled import Coupled
from .problem.media import generate_field, random_field
from .problem.norms import relative_errors
from .problem.problem import Problem
from .problem.schedule import Schedule
from .problem.wells import Well
from .reduced.model.reduced_model import Answer, ReducedModel
from .reduced.model.training import reduce
from .reduced.sweep import SweepError, sweep
from .stepping.schemes import Scheme, Stage
from .support.errors import AccuracyWarning, InputError, SolverError
from .upscaling.blocks import upscale
from .upscaling.effective import Upscaled

__all__ = [
    "AccuracyWarning",
    "Answer",
    "Basis",
    "Checkpoint",
    "Coupled",
    "Deim",
    "Dirichlet",
    "Estimate",
    "Estimates",
    "Flux",
    "InputError",
    "LoadedCase",
    "Neighborhood",
    "Online",
    "Pod",
    "Problem",
    "Raster",
    "ReducedModel",
    "Robin",
    "Route",
    "Schedule",
    "Scheme",
    "Solution",
    "SolverError",
    "Stage",
    "State",
    "SteadyState",
    "SweepError",
    "Upscaled",
    "Well",
    "box_mesh",
    "build_basis",
    "generate_field",
    "harmonic_modes",
    "improve_basis",
    "load_basis",
    "load_case",
    "load_model",
    "load_pod",
    "periodic_mesh",
    "plot",
    "random_field",
    "read_field",
    "read_mesh",
    "read_schedule",
    "reduce",
    "region_field",
    "relative_errors",
    "sample_field",
    "save_basis",
    "save_model",
    "save_pod",
    "solve",
    "sweep",
    "upscale",
]
