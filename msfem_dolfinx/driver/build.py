"""`build_basis`: the offline stage, at the size that the user gives or asks us to choose."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..linalg.solver import Solver
from ..offline.basis import Bases, Basis
from ..offline.construction import Progress, construct
from ..offline.global_modes import global_basis
from ..offline.grid import CoarseGrid
from ..offline.local_spaces import LocalSpace, gmsfem, msgfem, remembering
from ..offline.responses import OWN_TOLERANCE, Pilot
from ..offline.subdomain import Subdomain, coarse_grids
from ..problem.coupled import Coupled
from ..problem.problem import Problem
from ..stepping.fields import ROUGH_STAGES, FieldSystem
from ..stepping.schemes import Scheme
from ..stepping.setting import checked_setting
from ..support.arguments import fraction, integer, one_of, positive_number
from ..support.errors import InputError, Note, SolverError, warn_once
from ..support.limits import release_memory
from ..support.parallel import Array, Indices, one_thread
from .sizing import to_accuracy

# The most functions at a node, where a threshold or an accuracy decides how many.
MOST_MODES = 24
# Those of a pilot run under laws. A prime count keeps in step with no pulse. The second is about
# that of the SBDF2 steps whose matrix the estimate has.
PILOT_STEPS, LINEAR_PILOT_STEPS = 13, 17


@one_thread()
def build_basis(
    problem: Problem | Coupled,
    coarse: Sequence[int] | None = None,
    modes: int | ArrayLike | None = None,
    *,
    threshold: float | None = None,
    accuracy: float | None = None,
    method: str | LocalSpace | None = None,
    boundary: str = "spectral",
    oversampling: float | None = None,
    snapshots: str = "harmonic",
    seed: int = 0,
    end: float | None = None,
    progress: Progress | None = None,
) -> Basis:
    """Build a multiscale space for a problem's mesh, κ and Dirichlet nodes.

    All ranks must call it. Give `modes`, `threshold` or `accuracy`.

    Args:
        problem: The space also serves problems that differ from it in source and data alone.
        coarse: Coarse cells along each axis of the mesh's bounding box. By default each is about
            16 fine cells wide in 2D, and 8 in 3D.
        modes: Functions at each coarse node: one number, or one for each node with x fastest.
            With `threshold` or `accuracy` it is the most that a node may get.
        threshold: Keep the functions whose eigenvalue is under this, and at least one a node.
        accuracy: The relative energy error to aim for, as a fraction.
        method: `"gmsfem"`, `"msgfem"` or a local space of your own. The default is the paper's
            `"gmsfem"`, and `"msgfem"` with `accuracy` unless the snapshots are global.
        boundary: At coarse nodes on a Dirichlet side, use the local space (`"spectral"`), χ_i
            alone (`"partition"`) or nothing (`"none"`, as the paper does).
        oversampling: How far local problems reach beyond a neighborhood, in coarse cells.
            The default is 0.5 for `"msgfem"`, and else 0.
        snapshots: For `"gmsfem"`: all `"harmonic"` functions on each neighborhood, a few `"random"`
            ones, or `"global"` responses of the whole domain. The last is the cheapest to build and
            the most accurate, for this problem and ones like it.
        seed: For random and global snapshots.
        end: The length of the runs to come. Global snapshots and `accuracy` take their time scale
            and data from it.
        progress: Called with the name of a stage, the work done and the work in all.
    """
    options = basis_options(
        coarse, modes, threshold, accuracy, method, boundary, oversampling, snapshots, seed
    )
    problem, end = problem.current(), None if end is None else positive_number("end", end)

    if problem.cellwise and snapshots != "global":
        raise InputError('with cell-centred elements, a basis needs snapshots = "global"')

    if problem.laws and accuracy is not None:
        raise InputError(
            "with laws or several fields, ask the solve for an accuracy, and not the basis"
        )
    piloted = problem.laws and snapshots == "global"
    pilot, solvers = _pilot_run(problem, end) if piloted else ([], [])

    def build(shape: Sequence[int], most: Any) -> Basis:
        parts = [
            build_one(part, shape, most, [(problem.split(u)[k], time) for u, time in pilot])
            for k, part in enumerate(problem.parts)
        ]
        return Bases(problem, parts) if isinstance(problem, Coupled) else parts[0]

    def build_one(problem: Problem, shape: Sequence[int], most: Any, states: list) -> Basis:
        grid = CoarseGrid(problem.mesh, shape)
        counts = mode_counts(most, grid.nodes)
        subdomain = Subdomain(problem, grid, options["oversampling"])
        release_memory()
        if options["snapshots"] == "global":
            return global_basis(subdomain, counts, options, end, progress, states=states)
        space = method if callable(method) else _built_in(options)
        return construct(subdomain, space, counts, options, progress)

    shapes = coarse_grids(problem.parts[0]) if coarse is None else [coarse]
    if accuracy is None:
        basis = build(shapes[0], MOST_MODES if modes is None else modes)
        if threshold is not None and modes is None and basis.counts.max() >= MOST_MODES:
            basis.warnings.append(
                Note(
                    f"{np.count_nonzero(basis.counts >= MOST_MODES)} coarse node(s) stopped at "
                    f"{MOST_MODES} modes before the threshold: give modes to allow more"
                )
            )
    else:
        caps = [MOST_MODES // 2, MOST_MODES] if modes is None else [modes]
        candidates = (build(shape, most) for shape in shapes for most in caps)
        basis = to_accuracy(problem.parts[0], candidates, accuracy, end)
    basis.pilot_solvers = solvers
    warn_once(problem.comm, basis.warnings)
    return basis


def _pilot_run(problem: Any, end: float | None) -> tuple[list[tuple[Array, float]], list[Solver]]:
    """The states of a few long fine steps under the laws, for as long as they can be taken.

    Linear fields take them with the matrix of the estimate's stages, whose solver is given too.
    """
    linear, states = all(part.equation.is_linear for part in problem.parts), []
    count = LINEAR_PILOT_STEPS if linear else PILOT_STEPS
    system = FieldSystem(setting := checked_setting(problem, end and end / count, end, "etd"))
    system.tolerance = OWN_TOLERANCE
    if end and linear:
        system.share = OWN_TOLERANCE
        setting.scheme = Scheme(Pilot(ROUGH_STAGES / end, count, 2).advance)
    with suppress(SolverError):
        for taken in system.run():
            states.append((taken.states[0], taken.time))
    return states, list(system.solvers.values()) if system.share else []


def basis_options(
    coarse: Sequence[int] | None = None,
    modes: Any = None,
    threshold: float | None = None,
    accuracy: float | None = None,
    method: str | LocalSpace | None = None,
    boundary: str = "spectral",
    oversampling: float | None = None,
    snapshots: str = "harmonic",
    seed: int = 0,
) -> dict[str, Any]:
    """The options of `build_basis`, checked, with defaults filled in, in the types of JSON."""
    if modes is None and threshold is None and accuracy is None:
        raise InputError("a basis needs one of modes, threshold and accuracy")
    if threshold is not None and accuracy is not None:
        raise InputError("threshold and accuracy both choose the modes: give one")
    if method is None:
        method = "gmsfem" if accuracy is None or snapshots == "global" else "msgfem"
    if callable(method):
        method = f"custom: {getattr(method, '__name__', type(method).__name__)}"
    else:
        one_of("method", method, ("gmsfem", "msgfem"))
    one_of("boundary", boundary, ("spectral", "partition", "none"))
    one_of("snapshots", snapshots, ("harmonic", "random", "global"))
    if snapshots != "harmonic" and method != "gmsfem":
        raise InputError(f"snapshots = {snapshots!r} is an option of method 'gmsfem'")
    if snapshots == "global" and oversampling:
        raise InputError("global snapshots reach the whole domain, so they take no oversampling")
    if oversampling is None:
        oversampling = 0.5 if method == "msgfem" else 0.0
    if oversampling != 0 and positive_number("oversampling", oversampling) > 4:
        raise InputError(f"oversampling is in coarse cells, and at most 4, not {oversampling}")
    return {
        "coarse": np.asarray(coarse).tolist(),
        "modes": np.asarray(modes).tolist(),
        "threshold": None if threshold is None else positive_number("threshold", threshold),
        "accuracy": None if accuracy is None else fraction("accuracy", accuracy),
        "method": method,
        "boundary": boundary,
        "oversampling": float(oversampling),
        "snapshots": snapshots,
        "seed": integer("seed", seed, least=0),
    }


def _built_in(options: dict[str, Any]) -> LocalSpace:
    if options["snapshots"] == "random":
        return partial(gmsfem, seed=options["seed"])
    return remembering(msgfem if options["method"] == "msgfem" else gmsfem)


def mode_counts(modes: Any, nodes: int) -> Indices:
    if np.ndim(modes) == 0:
        return np.full(nodes, integer("modes", modes))
    if np.size(modes) != nodes:
        raise InputError(f"modes has {np.size(modes)} entries, for {nodes} coarse nodes")
    return np.array([integer("each entry of modes", count) for count in np.ravel(modes).tolist()])
