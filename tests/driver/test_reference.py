"""Values from S. Fu's GMsFEM code and from an independent prototype, on third-party fields."""

import numpy as np
import pytest
from problems import allen_cahn, saddle, space, steady

import msfem_dolfinx as msfem
from msfem_dolfinx.problem.norms import matrix_norm

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def near(value, rel=1e-3):
    return pytest.approx(value, rel=rel, abs=0)


def spe10(data, layer):
    return msfem.read_field(
        data / f"spe10_layer{layer:02}.csv.gz", shape=[60, 220], column=0
    ).values


@pytest.fixture(scope="module")
def k1(data):
    return space([100, 100]), msfem.read_field(
        data / "k1.txt", shape=[100, 100], fastest="y"
    ).values


def compare(problem, fine, coarse, rows, rel=1e-3, **options):
    """Each row is the boundary, the modes, the DOFs, and the energy and L² errors in per cent."""
    extinct = problem.comm.allreduce(abs(fine.values).sum()) < 1e-50  # then no error matters
    for boundary, modes, dofs, energy, l2 in rows:
        basis = msfem.build_basis(problem, coarse, modes, boundary=boundary)
        solution = msfem.solve(problem, basis, **options, reports=1, estimate="residual")
        errors = msfem.relative_errors(solution.u, fine.u, problem)
        assert (solution.dofs, 100 * errors.energy, 100 * errors.l2) == (
            dofs,
            near(energy, rel),
            near(l2, rel),
        )
        assert 0.5 < solution.estimate / errors.energy < 2 or energy > 25 or extinct
        assert bool(solution.warnings) or energy < 2.6 or extinct
        assert not solution.warnings or energy > 1.5


def l2_norm(solution):
    return matrix_norm(solution.problem, solution.problem.mass, solution.values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modes", "dofs", "energy", "nodal"),
    [
        (1, 121, 0.466307, 0.282494),
        (2, 202, 0.241288, 0.059634),
        (3, 283, 0.226436, 0.052607),
        (4, 364, 0.211074, 0.046223),
        (5, 445, 0.187526, 0.036114),
        (8, 688, 0.154639, 0.024766),
    ],
)
def test_fus_table(k1, modes, dofs, energy, nodal):
    problem = steady(*k1)
    basis = msfem.build_basis(problem, (10, 10), modes, boundary="partition")
    solution = msfem.solve(problem, basis, reference=True)
    fine = solution.reference.values
    assert (solution.dofs, solution.errors.energy) == (dofs, near(energy))
    assert np.linalg.norm(solution.values - fine) / np.linalg.norm(fine) == near(nodal)
    assert fine.max() == near(0.0451743821, 1e-8)


@pytest.mark.slow
def test_k1_steady(k1):
    problem = steady(*k1)
    rows = [("none", 8, 648, 15.963, 2.5771), ("spectral", 8, 968, 3.1986, 0.2121)]
    compare(problem, msfem.solve(problem), (10, 10), rows)
    basis = msfem.build_basis(problem, (10, 10), 5)
    assert basis.nodes[60].tolist() == [0.5, 0.5]
    assert basis.eigenvalues[60] == near([0, 48.25, 154.69, 227.05, 495.87])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "eps", "sign", "peak", "norm", "rows"),
    [
        (
            "etd",
            0.1,
            1,
            0.949649,
            0.694360,
            [("none", 3, 243, 23.502, 2.9750), ("spectral", 5, 605, 4.9230, 0.3337)],
        ),
        ("implicit-euler", 0.1, 1, 0.947189, 0.689599, [("spectral", 5, 605, 4.9957, 0.3390)]),
        (
            "implicit-euler",
            0.01,
            -1,
            1.14620e-105,
            4.64169e-106,
            [("spectral", 5, 605, 8.7595, 1.6394)],
        ),
    ],
)
def test_k1_allen_cahn(k1, scheme, eps, sign, peak, norm, rows):
    problem = allen_cahn(*k1, eps=eps, sign=float(sign), initial=saddle)
    options = {"step": 1e-3, "end": 0.1, "scheme": scheme}
    fine = msfem.solve(problem, **options)
    assert (fine.values.max(), l2_norm(fine)) == (near(peak), near(norm))
    compare(problem, fine, (10, 10), rows, **options)


@pytest.mark.slow
def test_spe10_allen_cahn(data):
    def initial(x):
        return np.sin(np.pi * x[0] / 1.2) * np.sin(np.pi * x[1] / 2.2)

    problem = allen_cahn(space([60, 220], [1.2, 2.2]), spe10(data, 36), eps=0.2, initial=initial)
    options = {"step": 1e-4, "end": 0.1, "scheme": "etd"}
    fine = msfem.solve(problem, **options)
    assert (fine.values.max(), l2_norm(fine)) == (near(0.996237), near(1.16170))
    rows = [("none", 5, 525, 72.179, 31.286), ("spectral", 8, 1288, 9.2339, 0.8734)]
    compare(problem, fine, (6, 22), rows, **options)
    basis = msfem.build_basis(problem, (6, 22), 8, method="msgfem")
    better = msfem.solve(problem, basis, deim=msfem.Deim(), **options)
    assert msfem.relative_errors(better.u, fine.u, problem).energy < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("eps", "lowest", "norm", "row"),
    [
        (0.1, -0.938359, 0.674478, ("spectral", 5, 1445, 4.9515, 0.2942)),
        (0.01, None, 0.937060, ("none", 2, 450, 113, 89)),
    ],
)
def test_channels(data, eps, lowest, norm, row):
    problem = allen_cahn(
        space([256, 256]), np.load(data / "channels256.npy"), eps=eps, initial=saddle
    )
    options = {"step": 1e-4, "end": 0.1, "scheme": "etd"}
    fine = msfem.solve(problem, **options)
    assert l2_norm(fine) == near(norm)
    assert fine.values.min() == near(lowest) if lowest else fine.values.max() == near(1)
    compare(problem, fine, (16, 16), [row], rel=0.05, **options)  # tied eigenvalues move these


def test_three_sweeps_on_spe10(data):
    problem = steady(space([60, 220], [1.2, 2.2]), spe10(data, 85))
    basis = msfem.build_basis(problem, (6, 22), 3, boundary="none")
    online = msfem.Online("reset", levels=3, uniform=True)
    levels = msfem.solve(problem, basis, online=online, reference=True).levels
    assert levels[0].errors.energy == near(0.62, 0.02)
    assert levels[3].errors.energy < 1e-3 * levels[0].errors.energy


@pytest.mark.slow
@pytest.mark.parametrize(("layer", "accuracy"), [(1, 0.05), (36, 0.01)])
def test_accuracy_on_spe10(data, layer, accuracy):
    problem = steady(space([60, 220], [1.2, 2.2]), spe10(data, layer))
    basis = msfem.build_basis(problem, accuracy=accuracy)
    assert msfem.solve(problem, basis, reference=True).errors.energy < 1.5 * accuracy
