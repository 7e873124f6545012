"""The mesh's own error and its cure, against exact answers."""

import json
import sys

import meshes
import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import ROOT, mpirun
from problems import side

import msfem_dolfinx as msfem
from msfem_dolfinx.cli.main import main

pytestmark = [pytest.mark.mesh, pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")]
ACROSS = 'boundary = { left = { value = "1" }, right = { value = "0" }, other = { flux = "0" } }\n'
KINDS = {"nodal": ("Lagrange", 1), "cells": ("DG", 0)}


@pytest.fixture
def run(tmp_path):
    def call(text):
        (tmp_path / "case.toml").write_text(text)
        assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
        return json.loads((tmp_path / "out/summary.json").read_text())

    return call


def test_no_mesh_reaches_a_checkerboard_but_the_range_holds_it(run):
    board = 'kappa.formula = "where((floor(4*x) + floor(4*y)) % 2 < 0.5, 1, 1e4)"\n'
    summary = run(f"domain.cells = [32, 32]\n{board}{ACROSS}")
    low, high = summary["ranges"]["flows"]["left"]
    assert summary["verdict"] == "no" and low < 100 < high and "refine" in summary["warnings"][-1]


def test_a_slanting_seal_gets_cells_and_holds(run):
    seal = 'kappa.formula = "where(abs(x - 500 - 0.577*(y - 250)) < 5, 1e-4, 100)"\n'
    text = f"domain = {{ size = [1000, 500], cells = [100, 50] }}\n{seal}{ACROSS}"
    summary = run(text)
    assert summary["elements"] == "cells" and "corners" in summary["warnings"][0]
    assert summary["flows"]["left"] == pytest.approx(1e-4 * 500 * (1 + 0.577**2) / 10, rel=0.03)
    summary = run(text.replace("size =", 'elements = "nodal", size ='))
    assert summary["flows"]["left"] > 10 and summary["verdict"] == "no"


@pytest.mark.parametrize("elements", KINDS)
def test_refining_narrows_a_range_that_holds_obnosovs_value(run, elements):
    square = 'kappa.formula = "where(x < 0.5 and y < 0.5, 100, 1)"\n'
    exact, widths = (301 / 103) ** 0.5, []
    for refine in (1, 4):
        domain = f'domain = {{ cells = [4, 4], refine = {refine}, elements = "{elements}" }}\n'
        summary = run(domain + square + ACROSS)
        low, high = summary["ranges"]["flows"]["left"]
        assert low < exact < high
        widths.append(high - low)
        # The error of a nodal conductance is the square of that in energy.
        assert 0.6 < summary["estimates"]["mesh"]["energy"] / (high / exact - 1) ** 0.5 < 1.7
    assert widths[1] < widths[0] / 4 and summary["verdict"] == "yes"


@pytest.mark.parametrize("elements", KINDS)
@pytest.mark.parametrize("place", [0.5, 0.5137])
def test_a_layer_of_a_tenth_of_a_cell_conducts_rightly_along_it_and_across(run, elements, place):
    domain = f'domain = {{ cells = [50, 50], elements = "{elements}" }}\n'
    across = run(f'{domain}kappa.formula = "where(abs(x - {place}) < 0.001, 0.02, 100)"\n{ACROSS}')
    assert across["flows"]["left"] == pytest.approx(1 / (0.002 / 0.02 + 0.00998), rel=0.01)
    along = run(f'{domain}kappa.formula = "where(abs(y - {place}) < 0.001, 1e4, 1)"\n{ACROSS}')
    assert along["flows"]["left"] == pytest.approx(20.998, rel=0.01) and along["verdict"] == "yes"


@pytest.mark.parametrize("elements", KINDS)
def test_a_front_that_both_elements_pin_is_seen(run, elements):
    summary = run(f"""domain = {{ cells = [32, 32], elements = "{elements}" }}
    kappa.formula = "1"
    equation.source = "(u - u**3) / 0.006**2"
    equation.initial = "tanh((0.35 - sqrt((x-0.5)**2 + (y-0.5)**2)) / 0.0085)"
    boundary.other.flux = "0"
    time.end = 0.03
    """)
    assert summary["verdict"] == "no" and "mesh" in summary["warnings"][-1]


@pytest.mark.parametrize("elements", KINDS)
def test_a_narrow_source_delivers_its_total(run, elements):
    spot = "exp(-((x - 0.513)**2 + (y - 0.4)**2) / 0.004**2) / (pi * 0.004**2)"
    domain = f'domain = {{ cells = [20, 20], elements = "{elements}" }}\n'
    summary = run(f'{domain}kappa.formula = "1"\nequation.source = "{spot}"')
    assert summary["flows"]["other"] == pytest.approx(-1, rel=0.01)


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_range_is_a_bound_on_any_mesh_and_tensor(dim, simplices):
    random = np.random.default_rng(dim)
    roots = random.normal(size=(*[2] * dim, dim, dim))

    def ends(count):
        V = fem.functionspace(msfem.box_mesh([count] * dim, simplices=simplices), KINDS["nodal"])
        kappa = msfem.sample_field(V.mesh, roots @ roots.mT + 0.1 * np.eye(dim))
        held = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        bcs = [fem.dirichletbc(1.0, held, V), msfem.Dirichlet(side(V, 0, 1.0))]
        return msfem.solve(msfem.Problem(V, kappa, bcs=bcs)).ranges.flows["bcs[0]"]

    (low, high), (lower, higher) = ends(2), ends(8)
    assert low < lower < higher < high and higher - lower < (high - low) / 3


@pytest.mark.parametrize("seed", range(3))
def test_the_estimate_in_time_is_within_a_factor_of_three(seed):
    assert 1 / 3 < meshes.estimate_over_truth(seed) < 3


@pytest.mark.parametrize("laws", [{}, {"mobility": lambda u: 1 + u}])
@pytest.mark.parametrize(("cells", "across"), [([80, 3], 1), ([40, 2, 2], 1), ([30, 30], 1e-3)])
def test_long_cells_and_anisotropy_draw_no_false_alarm(cells, across, laws):
    def pulsed(cells, estimate):
        V = fem.functionspace(msfem.box_mesh(cells, simplices=True), KINDS["nodal"])
        kappa = fem.Constant(V.mesh, np.diag([1.0, across, across][: len(cells)]))
        bcs = [msfem.Dirichlet(side(V, 0, 0.0), msfem.Schedule([0, 0.01, 0.02, 1], [0, 1, 0, 0]))]
        probes = {"near": [0.21, 0.4, 0.4][: len(cells)]}
        problem = msfem.Problem(V, kappa, bcs=bcs, probes=probes, **laws)
        return msfem.solve(problem, step=1e-3, end=0.06, scheme="sbdf2", estimate=estimate)

    ours, finer = pulsed(cells, "full"), pulsed([8 * cells[0], *cells[1:]], "residual")
    found, truth = (solution.record.probes["near"] for solution in (ours, finer))
    error = abs(found - truth).max() / np.ptp(truth)
    assert 1 / 3 < ours.estimates.mesh.recorded["the probe near"] / error < 3


def test_a_mode_that_grows_is_judged_in_long_steps_at_its_true_size():
    """Its error is that of its rate: the elements' eigenvalue is known in closed form."""
    V, h, rate, end = fem.functionspace(msfem.box_mesh([24, 24]), KINDS["nodal"]), 1 / 24, 38, 0.4
    problem = msfem.Problem(
        V,
        1.0,
        lambda u: rate * u,
        lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
        [msfem.Dirichlet()],
        mass="lumped",
    )
    solution = msfem.solve(problem, step=end / 400, end=end, scheme="sbdf2")
    cosine = np.cos(np.pi * h)
    nodal = 4 * (1 - cosine) * (2 + cosine) / (3 * h * h)
    error = np.exp((2 * np.pi**2 - nodal) * end) - 1
    assert 1 < solution.estimates.mesh.l2 / error < 1.5


@pytest.mark.parametrize("initial", [0.0, msfem.SteadyState()])
def test_what_has_settled_draws_no_false_alarm(initial):
    V = fem.functionspace(msfem.box_mesh([32, 32]), KINDS["nodal"])
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), 1.0), msfem.Dirichlet(side(V, 0, 1.0))]
    kappa = msfem.sample_field(V.mesh, msfem.random_field("lognormal", [32, 32], lengths=0.2))
    problem = msfem.Problem(V, kappa, initial=initial, bcs=bcs, probes={"p": [0.4, 0.5]})
    steady, settled = msfem.solve(problem), msfem.solve(problem, end=100.0, accuracy=0.03)
    assert steady.verdict == settled.verdict == "yes"
    assert settled.flows == pytest.approx(steady.flows, rel=1e-3)


@pytest.mark.slow
def test_the_range_holds_the_refined_answer_on_spe10(data):
    for layer in range(3, 85, 9):
        field = np.load(data / "spe10_model2.npz")["kx"][layer]

        def conductance(parts, field=field):
            mesh = msfem.box_mesh([60 * parts, 220 * parts], [1200, 2200])
            V = fem.functionspace(mesh, KINDS["nodal"])
            bcs = [msfem.Dirichlet(side(V, 1, y), 1 - y / 2200, name=str(y)) for y in (0, 2200)]
            problem = msfem.Problem(V, msfem.sample_field(mesh, field), bcs=bcs)
            return msfem.solve(problem).ranges.flows["0"]

        (low, high), refined = conductance(1), conductance(2)
        assert low < refined[0] < refined[1] < high


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_narrow_flux_and_a_patch_of_transfer_deliver_their_totals(dim, simplices):
    V = fem.functionspace(
        msfem.box_mesh([10] + [2] * (dim - 1), simplices=simplices), KINDS["nodal"]
    )
    floor, top = msfem.Dirichlet(side(V, 1, 0.0), 1.0), side(V, 1, 1.0)

    def beam(x):
        return 50 / np.sqrt(np.pi) / 0.02 * np.exp(-(((x[0] - 0.5) / 0.02) ** 2))

    def patch(x):
        return np.where(abs(x[0] - 0.5) < 0.1001, 5.0, 0.0)

    for condition, flow in [(msfem.Flux(top, beam), 50), (msfem.Robin(top, patch), -1)]:
        solution = msfem.solve(msfem.Problem(V, 1e6, bcs=[floor, condition]), estimate="residual")
        assert [*solution.flows.values()] == pytest.approx([-flow, flow], rel=2e-3)


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("ends", [([0, 0], [1, 1]), ([1, 0.93], [0, 0.22]), ([0.5, 1], [0.21, 0])])
def test_a_slanting_line_with_a_value_does_not_leak(ends, simplices):
    V = fem.functionspace(msfem.box_mesh([20, 20], simplices=simplices), KINDS["nodal"])
    wells = {"river": msfem.Well(*ends, value=0.0), "pump": msfem.Well([0.7, 0.3], rate=-10.0)}
    solution = msfem.solve(msfem.Problem(V, 1.0, wells=wells, probes={"across": [0.2, 0.7]}))
    assert abs(solution.probes["across"]) < 1e-12


DECK = "DIMENS\n3 1 2 /\nDX\n6*10 /\nDY\n6*5 /\nDZ\n6*2 /\nPERMX\n3*7 3*2 /\n"
# Each of these lies on the first face of the upper layer.
FAULT = "MULTZ\n6*0 /\nFAULTS\n'F1' 2 2 1 1 1 1 'X-' /\n/\n"
REGIONS = "MULTZ\n6*0 /\nMULTNUM\n1 2 2 3*3 /\nMULTREGT\n"


@pytest.mark.parametrize(
    ("edits", "shape", "flow"),
    [
        ("", "", 9 * 2 / 30),
        ("MULTZ\n6*0 /\nMULTX\n0.1 5*1 /\n", "", 7 * 2 / 120 + 2 * 2 / 30),
        (f"{FAULT}MULTFLT\nF1 9 /\n'F*' 0.5 /\n/\nEDIT\nMULTFLT\nF1 0.2 /\n/\n", "", 0.25),
        (f"{REGIONS}2 1 0 Z /\n1 2 0.1 X /\n2 3 0 Y /\n/\n", "", 0.25),
        (f"{REGIONS}1 1 0.1 /\n/\n", "", 0.25),
        ("MULTZ-\n6*0 /\nMULTX-\n5*1 0 /\n", "", 7 * 2 / 30),
        (
            "MULTZ\n6*0 /\nEDIT\nMULTIPLY\nTRANX 0.1 1 1 1 1 1 1 /\n/\n",
            "",
            7 * 2 / 120 + 2 * 2 / 30,
        ),
        ("EDIT\nTRANZ\n6*0 /\nTRANX\n3*0 3*0.00852702 /\n", "kappa.shape = [3, 1, 2]\n", 1 / 2.5),
    ],
)
def test_a_deck_gets_cells_with_its_multipliers_and_edits(run, tmp_path, edits, shape, flow):
    (tmp_path / "k.grdecl").write_text(f"GRID\n{DECK}{edits}")
    summary = run(f'kappa.file = "k.grdecl"\n{shape}{ACROSS}')
    assert summary["elements"] == "cells" and summary["verdict"] == ("in part" if edits else "yes")
    assert summary["flows"]["left"] == pytest.approx(flow)


def test_a_deck_resumes_with_the_elements_that_it_was_begun_with(tmp_path):
    (tmp_path / "k.grdecl").write_text(DECK)
    text = f'kappa.file = "k.grdecl"\n{ACROSS}output.checkpoint_every = 1\ntime.step = 10\n'
    arguments = ["run", str(case := tmp_path / "case.toml"), "--out", str(tmp_path), "--resume"]
    for more in ('time.end = 20\ndomain.elements = "nodal"', "time.end = 40"):
        case.write_text(text + more)
        assert main(arguments) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["elements"] == "nodal"


def refined_figures(path, parts):
    data = msfem.read_mesh(path, refine=parts)
    mesh, dim = data.mesh, data.mesh.topology.dim
    x, one = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 1.0)
    kappa = msfem.region_field(mesh, data.regions, {k: 1 + len(k) for k in sorted(data.regions)})
    sums = [fem.assemble_scalar(fem.form(f)) for f in (kappa * x[0] * ufl.dx, one * ufl.ds)]
    owned = mesh.topology.index_map(dim - 1).size_local
    sums += [np.sum(facets < owned) / parts ** (dim - 1) for facets in data.sides.values()]
    sums.append(mesh.topology.index_map(dim).size_local / parts**dim)
    return mesh.comm.allreduce(np.array(sums))


@pytest.mark.parametrize(
    "kind", ["stored", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_a_refined_file_keeps_its_body_and_its_groups_and_has_no_seam(kind, tmp_path):
    path = ROOT / "tests/stored/blocks-2.2-ascii.msh"
    if kind != "stored":
        from dolfinx import io, mesh

        dim, path = 2 + ("hedron" in kind), tmp_path / "box.xdmf"
        box = msfem.box_mesh([2] * dim, simplices=kind[0] == "t")
        count = box.topology.index_map(dim).size_local
        tags = mesh.meshtags(box, dim, np.arange(count), 1 + 9 * (np.arange(count, dtype="i") % 2))
        box.topology.create_connectivity(dim, dim)
        with io.XDMFFile(box.comm, path, "w") as file:
            file.write_mesh(box)
            file.write_meshtags(tags, box.geometry)
    assert refined_figures(path, 3) == pytest.approx(refined_figures(path, 1))


@pytest.mark.slow
def test_on_several_ranks():
    found = [json.loads(mpirun(n, "-m", "mpi4py", __file__).stdout) for n in (1, 2, 3)]
    assert found[1] == pytest.approx(found[0], abs=1e-8) == found[2]


if __name__ == "__main__":
    from test_bores import beside_a_jump, layered_well

    numbers = [layered_well(elements).wells["w"].value for elements in KINDS]
    numbers += [beside_a_jump(kind, 1000, 0.1)[0] for kind in KINDS]
    numbers += refined_figures(ROOT / "tests/stored/blocks-2.2-ascii.msh", 2).tolist()
    V = fem.functionspace(msfem.box_mesh([12, 12]), KINDS["nodal"])
    kappa = msfem.sample_field(V.mesh, msfem.generate_field("lognormal", [12, 12], 30))
    solution = msfem.solve(
        msfem.Problem(V, kappa, 1.0, bcs=[msfem.Dirichlet()], probes={"p": [0.5, 0.5]})
    )
    numbers += [*solution.estimates.mesh[:2], *solution.ranges.probes["p"]]
    if not V.mesh.comm.rank:
        json.dump(numbers, sys.stdout)
