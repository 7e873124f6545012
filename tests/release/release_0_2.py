"""Uses the names, flags and case keys that release 0.2 added, and opens the files that it stored.

`stored/release-0.2/` holds those files, and the figures that the release gave for each part here.
A part yields a name, its figures, and how far they may be off as a share of the largest. No call
may change to suit a later release. Run as a script, this checks the stored files on any ranks.
"""

import csv
import json
import shutil
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import skip_mesh_checks

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main

STORED = Path(__file__).parents[1] / "stored/release-0.2"
COMM = MPI.COMM_WORLD
EXACT, ASKED = 1e-6, 1e-3
# Two runs that are each within what was asked for may differ by twice that.
CLOSE = 2 * ASKED
STEPS = {"step": 0.01, "end": 0.4, "scheme": "sbdf2"}
# Each was stored at t = 0.2, between two jumps of the pump's rate.
CHECKPOINTS = {
    "controlled": (False, {"time_tolerance": ASKED / 10}),
    "accuracy": (False, {"accuracy": ASKED}),
    "controlled-basis": (True, {"time_tolerance": ASKED / 10, "deim": msfem.Deim(1e-5)}),
    "equal-basis": (True, {"step": 0.01, "scheme": "sbdf2"}),
}


def aquifer(mass="consistent"):
    """A problem with every kind of side and of well, and two of its Constants."""
    mesh = msfem.box_mesh([24, 16], [1.5, 1.0])
    rate, shale = fem.Constant(mesh, 2.0), fem.Constant(mesh, 0.5)
    field = msfem.sample_field(mesh, msfem.generate_field("lognormal", [24, 16], 100, seed=3) / 10)
    pump = msfem.Schedule(t=[0, 0.1, 0.3], values=[-2, 0, -1], between="step")
    problem = msfem.Problem(
        fem.functionspace(mesh, ("Lagrange", 1)),
        kappa=field * ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0.75, shale, 1.0),
        source=lambda u: rate * (1 - u * u * u),
        initial=1.0,
        bcs=[
            msfem.Dirichlet(lambda x: x[0] < 1e-9, lambda t: 1 + t, name="river"),
            msfem.Robin(lambda x: x[0] > 1.5 - 1e-9, transfer=3.0, ambient=1.0, name="leak"),
            msfem.Flux(lambda x: x[1] < 1e-9, 0.25, name="rain"),
        ],
        capacity=lambda x: np.where(x[1] < 0.5, 2.0, 1.0),
        mass=mass,
        wells={
            "pump": msfem.Well(at=[0.9, 0.55], rate=pump),
            "trench": msfem.Well([0.3, 0.2], to=[0.5, 0.8], rate=0.5),
            "spring": msfem.Well([1.25, 0.25], value=1.0),
        },
        probes={"near": [0.7, 0.5], "far": [1.4, 0.9]},
    )
    return problem, rate, shale


def moments(u):
    """Of u - 1, against a few smooth weights."""
    owned = u.function_space.dofmap.index_map.size_local
    x, y, _ = u.function_space.tabulate_dof_coordinates()[:owned].T
    return COMM.allreduce(np.array([x**0, x * y, np.exp(-3 * x)]) @ (u.x.array[:owned] - 1))


def by_name(values):
    return [values[name] for name in sorted(values)]


def answers(name, solution, tolerance):
    yield f"{name}: u", moments(solution.u), tolerance
    yield f"{name}: flows", by_name(solution.flows), tolerance
    yield f"{name}: probes", [*by_name(solution.probes), solution.stored], tolerance
    yield f"{name}: volumes", [v[-1] for v in by_name(solution.record.volumes)], tolerance


def runs(folder):
    problem, rate, _ = aquifer()
    for mass in ("consistent", "lumped"):
        run = msfem.solve(aquifer(mass)[0], **STEPS, estimate="residual")
        yield from answers(mass, run, EXACT)
        record = run.record
        columns = [record.times, record.stored, record.source, record.flows["river"]]
        yield f"{mass}: record", np.ravel([*columns, record.probes["near"]])[1::7], EXACT
        assert run.unchecked and run.estimates.time is None
    yield "capacity", [problem.capacity.x.array.sum()], EXACT
    yield from answers("tolerance", msfem.solve(problem, end=0.4, time_tolerance=ASKED / 10), CLOSE)
    run = msfem.solve(problem, end=0.4, accuracy=ASKED)
    yield from answers("accuracy", run, CLOSE)
    assert isinstance(run.route, msfem.Route) and isinstance(run.estimates, msfem.Estimates)
    fields = "accuracy space unknowns scheme step time_tolerance deim_tolerance online_tolerance"
    assert all(hasattr(run.route, name) for name in [*fields.split(), "runs", "reasons"])
    for part in (run.estimates.space, run.estimates.time, run.estimates.total):
        assert isinstance(part, msfem.Estimate) and part.energy >= 0 <= part.l2
    assert "can it be trusted?" in str(run)

    basis = msfem.build_basis(problem, (3, 2), 8, snapshots="global", end=0.4)
    basis = msfem.improve_basis(basis=basis, states=4, **STEPS)
    run = msfem.solve(problem, basis, end=0.4, accuracy=0.01)
    yield from answers("global", run, 0.02)
    swept = msfem.sweep(problem, basis, {rate: [1.0, 3.0]}, **STEPS, estimate="residual")
    assert [[*run.parameters.values()] for run in swept] == [[1.0], [3.0]]
    for k, thing in enumerate((problem, basis, run, swept, run.u)):
        assert msfem.plot(thing, folder / f"{k}.png").axes and (folder / f"{k}.png").exists()


def models(folder):
    problem, rate, shale = aquifer()
    ranges = {rate: (1.0, 3.0), shale: (0.2, 1.0)}
    model = msfem.reduce(problem, ranges, accuracy=0.01, **STEPS)
    msfem.save_model(path=folder / "model.h5", model=model)
    model = msfem.load_model(folder / "model.h5", problem, [rate, shale])
    assert isinstance(model, msfem.ReducedModel) and model.size > 0 < model.points
    assert len(model.ranges) == 2 and model.error.energy > 0 and isinstance(model.warnings, list)
    answer = model.query({rate: [1.3, 2.6], shale: 0.4}, extrapolate=False)
    assert isinstance(answer, msfem.Answer) and len(answer.names) == 2 == len(answer.indicator)
    assert answer.check(1).l2 < 0.02 and np.size(answer.values) == 4
    assert msfem.plot(answer, folder / "answer.png").axes
    yield "u", moments(answer.u(1)), 0.02
    yield "probes", np.ravel([answer.times, *answer.probes["near"], *answer.stored])[::5], 0.02
    yield "flows", np.ravel(by_name(answer.final_flows)), 0.02


WELLS = """
[domain]
cells = [12, 8]
widths = [0.125, [0.1, 0.1, 0.1, 0.1, 0.15, 0.15, 0.15, 0.15]]
[kappa]
generate = "strands"
contrast = 100
[capacity]
formula = "1 + x"
[equation]
source = "-decay * u"
parameters = { decay = 1 }
mass = "lumped"
[boundary]
left = { value = "stage(t)" }
right = { transfer = "3", ambient = "0.5" }
other = { flux = "0" }
[tables]
stage = { t = [0, 0.15, 1], values = [0, 1, 0.5] }
pump = { file = "rates.csv", column = "q", between = "step" }
[wells]
pump = { at = [0.9, 0.55], rate = "pump(t)" }
drain = { at = [0.25, 0.9], to = [0.5, 0.9], value = "0" }
[output]
probes = { near = [0.7, 0.5] }
flux = true
"""
RATES = "time,other,q\n0,7,-2\n0.1,7,0\n0.3,7,-1\n"
EQUAL = '[time]\nstep = 0.01\nend = 0.4\nscheme = "sbdf2"\n'
CONTROLLED = f"[time]\nend = 0.4\ntolerance = {ASKED / 10}\n"
# The stored folder `out` is of this case, with an end of 0.2.
RESUMED = f"{WELLS}checkpoint_every = 10\n{CONTROLLED}"
RASTER = (
    "ncols 4\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 5\nNODATA_value -9\n1 2 -9 4\n5 6 7 8\n"
)
DECK = "DIMENS\n3 1 2 /\nDX\n6*10 /\nDY\n6*5 /\nDZ\n3*1 3*4 /\nPERMX\n3*7 3*2 /\n"
ACROSS = '[boundary]\nleft = { value = "1" }\nright = { value = "0" }\nother = { flux = "0" }\n'
CASES = {
    "equal": (f'{WELLS}{EQUAL}[solve]\nestimate = "residual"', EXACT),
    "tolerance": (WELLS + CONTROLLED, CLOSE),
    "accuracy": (f"{WELLS}[time]\nend = 0.4\n[solve]\naccuracy = {ASKED}", CLOSE),
    "global": (
        f"{WELLS}[time]\nend = 0.4\n[solve]\naccuracy = 0.01\n"
        '[basis]\ncoarse = [3, 2]\nmodes = 6\nsnapshots = "global"\nimprove = 4',
        0.02,
    ),
    "raster": (f'[domain]\nfrom_file = true\n[kappa]\nfile = "k.asc"\n{ACROSS}', EXACT),
    # Its layers carry the flow side by side, so any consistent elements give the same one.
    "deck": (f'[domain]\nfrom_file = true\n[kappa]\nfile = "k.grdecl"\n{ACROSS}', EXACT),
    "volume": (
        '[kappa]\nfile = "k.raw"\nformat = "raw"\ndtype = "uint8"\nshape = [3, 2]\nflip = ["y"]\n'
        'facies = { 1 = 1, 2 = 9 }\nfactors = { 2 = "10**p" }\ninactive = [0]\n'
        f"[equation]\nparameters = {{ p = -0.5 }}\n{ACROSS}",
        EXACT,
    ),
}


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def commands(folder):
    for name, text in {"rates.csv": RATES, "k.asc": RASTER, "k.grdecl": DECK}.items():
        (folder / name).write_text(text)
    (folder / "k.raw").write_bytes(bytes([1, 2, 0, 2, 2, 1]))
    case, out = folder / "case.toml", folder / "out"

    def command(name, *flags):
        assert main([name, str(case), "--out", str(out), "--overwrite", *flags]) == 0

    for name, (text, tolerance) in CASES.items():
        case.write_text(text)
        command("run")
        summary = json.loads((out / "summary.json").read_text())
        assert {"estimates", "unchecked", "route", "sides"} <= set(summary)
        yield f"{name}: flows", [summary["flows"][side] for side in ("left", "right")], tolerance
        if summary["steps"]:
            last = table(out / "record.csv")[-1]
            names = ["time", "stored", "volume_pump", "volume_drain", "volume_left", "probe_near"]
            yield f"{name}: record", [float(last[column]) for column in names], tolerance
            assert [summary["stored"], summary["probes"]["near"]] == pytest.approx(
                [float(last["stored"]), float(last["probe_near"])]
            )

    case.write_text(
        f"{WELLS}{EQUAL}[reduce]\nparameters = {{ decay = [0.5, 3] }}\naccuracy = 0.005"
    )
    command("reduce")
    described = json.loads((out / "model.json").read_text())["model"]
    assert {"unknowns", "points", "ranges", "error", "training"} <= set(described)
    flags = "--vary", "decay=0.8,3.1", "--extrapolate", "--no-fields"
    command("sweep", "--model", str(out / "model.h5"), *flags)
    yield "sweep", [float(row["probe_near"]) for row in table(out / "sweep.csv")], 0.01
    yield "curves", np.load(out / "sweep.npz")["stored"][:, ::10].ravel(), 0.01

    loaded = msfem.load_case(case)
    assert isinstance(loaded, msfem.LoadedCase) and loaded.basis is None and not loaded.warnings
    loaded.parameters["decay"].value = 2.0
    yield "loaded", moments(loaded.solve().u), EXACT
    schedule = msfem.read_schedule(folder / "rates.csv", column="q", between="step")
    yield "schedule", [schedule(t) for t in (0.05, 0.2, 0.35)], EXACT
    field = msfem.read_field(folder / "k.asc", inactive=[-9])
    extent = np.ptp(field.mesh().geometry.x, axis=0)
    yield "field", [*field.cells, field.active.sum(), *extent], EXACT
    mesh = msfem.box_mesh([2, 2], widths=[1, [1, 3]], active=[[True, True], [True, False]])
    yield "box", mesh.geometry.x.sum(axis=0), EXACT
    for name in ("allen_cahn", "channels_3d", "image", "pumping_test", "wells_3d"):
        assert main(["example", name, "--out", str(folder / name)]) == 0


def stored(folder):
    problem, rate, shale = aquifer()
    basis = msfem.load_basis(STORED / "basis.h5", problem)
    yield "basis", [basis.size, *basis.coarse, *basis.counts], EXACT
    yield "eigenvalues", np.log1p(np.nan_to_num(basis.eigenvalues)).ravel(), EXACT
    yield "operators", [basis.A.norm() / 1e3, basis.M.norm(), basis.R.norm()], EXACT
    # A run adds responses to the wells, which the file does not hold.
    yield from answers("in the basis", msfem.solve(problem, basis, **STEPS), CLOSE)

    model = msfem.load_model(STORED / "model.h5", problem, [rate, shale])
    answer = model.query({rate: [1.3, 2.6], shale: 0.4})
    yield "model", [model.size, model.points, *model.error], EXACT
    yield "model: u", moments(answer.u(1)), EXACT
    yield "model: record", np.ravel([*answer.probes["near"], *answer.stored])[::5], EXACT
    yield "model: flows", np.ravel(by_name(answer.flows))[1::41], EXACT

    if COMM.rank == 0:
        shutil.copytree(STORED, folder / "copy")
    COMM.Barrier()
    for name, (reduced, options) in CHECKPOINTS.items():
        checkpoint, times = msfem.Checkpoint(folder / f"copy/{name}.h5", 10, resume=True), []
        watch = lambda state, times=times: times.append(state.time)  # noqa: E731
        run = msfem.solve(
            problem,
            basis if reduced else None,
            end=0.4,
            **options,
            checkpoint=checkpoint,
            watch=watch,
        )
        assert min(times) > 0.2
        yield from answers(name, run, CLOSE)
        before = run.record.times <= 0.2
        rows = [run.record.times, run.record.probes["near"], run.record.volumes["river"]]
        yield f"{name}: stored rows", [before.sum(), *np.sum(rows, axis=1, where=before)], EXACT

    case, out = folder / "copy/case.toml", folder / "copy/out"
    if COMM.rank == 0:
        case.write_text(RESUMED)
        case.with_name("rates.csv").write_text(RATES)
    COMM.Barrier()
    assert main(["run", str(case), "--out", str(out), "--resume"]) == 0
    earlier, rows = table(STORED / "out/record.csv"), table(out / "record.csv")
    for column in ("time", "stored", "volume_pump", "probe_near"):
        assert [row[column] for row in rows[: len(earlier)]] == [row[column] for row in earlier]
    yield "folder", [float(rows[-1][name]) for name in ("time", "stored", "probe_near")], CLOSE


PARTS = {part.__name__: part for part in (runs, models, commands, stored)}


def check(part, folder):
    released = json.loads((STORED / "figures.json").read_text())["figures"][part]
    for name, values, tolerance in PARTS[part](folder):
        then = released.pop(name)
        assert list(values) == pytest.approx(then, abs=tolerance * np.abs(then).max()), name
    assert not released


if __name__ == "__main__":
    skip_mesh_checks()
    check("stored", Path(sys.argv[1]))
