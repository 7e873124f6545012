"""Stored bases, DEIM modes and checkpoints."""

import shutil

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import ROOT
from problems import ETD, allen_cahn, distance, saddle, side, space

import msfem_dolfinx as msfem
from msfem_dolfinx import Checkpoint, Deim, Online
from msfem_dolfinx.support.errors import Note

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
STORED = ROOT / "tests/stored"
VARIANTS = {
    "coarse": {},
    "deim": {"deim": Deim()},
    "correct": {"online": Online("correct", 1e-3)},
    "reset": {"online": Online("reset", 1e-3)},
    "accumulate": {"online": Online("accumulate", 1e-3, max_functions=3)},
}


def tiny():
    """The problem of the files in `stored/`."""
    field = np.where(np.arange(64).reshape(8, 8) % 7 == 0, 1e3, 1.0)
    return allen_cahn(space([8, 8]), field, initial=saddle)


@pytest.fixture(scope="module")
def moving():
    V = space([24, 24])
    bcs = [msfem.Dirichlet(side(V, 0, 0.0), lambda x, t: x[1] * np.sin(200 * t))]
    problem = msfem.Problem(V, allen_cahn(V).kappa, lambda u: 500 * (u - u * u * u), saddle, bcs)
    return problem, msfem.build_basis(problem, (4, 4), 3)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["implicit-euler", "etd", "sbdf2"])
@pytest.mark.parametrize("variant", ["fine", *VARIANTS])
def test_a_resumed_run_ends_like_an_unbroken_one(tmp_path, moving, variant, scheme):
    problem, basis = moving
    basis = None if variant == "fine" else basis
    options = {
        "step": 1e-3,
        "end": 0.01,
        "scheme": scheme,
        "reports": 2,
        **VARIANTS.get(variant, {}),
    }
    checkpoint, seen = Checkpoint(tmp_path / "state.h5", every=1, resume=True), []

    def die(state):
        seen.append(state.step)
        if state.step in (2, 7) and seen.count(state.step) == 1:
            raise KeyboardInterrupt

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            msfem.solve(problem, basis, **options, checkpoint=checkpoint, watch=die)
    resumed = msfem.solve(problem, basis, **options, checkpoint=checkpoint, watch=die)
    unbroken = msfem.solve(problem, basis, **options)
    assert seen == [0, 1, 2, 2, 3, 4, 5, 6, 7, 7, 8, 9, 10]
    assert distance(problem, resumed, unbroken).energy < (1e-3 if variant == "deim" else 1e-8)
    for ours, theirs in zip(resumed.history, unbroken.history, strict=True):
        assert (ours.step, ours.dofs, ours.estimate or 0) == pytest.approx(
            (theirs.step, theirs.dofs, theirs.estimate or 0), rel=1e-3
        )


@pytest.mark.slow
def test_deim_resumes_with_what_it_has_learned(tmp_path):
    problem = allen_cahn(space([64, 64]))
    basis, checkpoint = (
        msfem.build_basis(problem, (8, 8), 3),
        Checkpoint(tmp_path / "s.h5", 500, resume=True),
    )
    options = ETD | {"step": 1e-4, "deim": Deim(regions=(2, 1))}
    first = msfem.solve(problem, basis, **options | {"end": 0.05}, checkpoint=checkpoint)
    second = msfem.solve(problem, basis, **options | {"end": 0.06}, checkpoint=checkpoint)
    assert 0 < second.deim.full_assemblies - first.deim.full_assemblies < 5
    assert (
        distance(problem, second, msfem.solve(problem, basis, **options | {"end": 0.06})).l2 < 1e-3
    )


def test_a_checkpoint_of_another_run_is_refused_and_left_alone(tmp_path):
    problem, path = tiny(), tmp_path / "state.h5"
    msfem.solve(problem, **ETD, checkpoint=Checkpoint(path, 10))
    before, resume = path.read_bytes(), Checkpoint(path, 10, resume=True)
    for change, words in (
        ({"step": 5e-4}, "step"),
        ({"scheme": "sbdf2"}, "scheme"),
        ({"end": 0.01}, "after the end"),
    ):
        with pytest.raises(msfem.InputError, match=words):
            msfem.solve(problem, **ETD | change, checkpoint=resume)
    with pytest.raises(msfem.InputError, match="earlier run"):
        msfem.solve(problem, **ETD, checkpoint=Checkpoint(path, 10))
    problem.eps.value = 0.11
    with pytest.raises(msfem.InputError, match="source"):
        msfem.solve(problem, **ETD, checkpoint=resume)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: allen_cahn(space([8, 8])), "kappa"),
        (lambda: allen_cahn(space([8, 8], [1, 2])), "mesh"),
        (lambda: msfem.Problem((p := tiny()).V, p.kappa), "boundary"),
    ],
)
def test_a_basis_for_another_problem_is_refused(other, words):
    with pytest.raises(msfem.InputError, match=words):
        msfem.load_basis(STORED / "basis-v1.h5", other())


def test_a_note_of_a_basis_stays_a_note(tmp_path):
    problem = allen_cahn(space([24, 24]))
    msfem.save_basis(tmp_path / "b.h5", basis := msfem.build_basis(problem, (2, 2), threshold=1e9))
    loaded = msfem.load_basis(tmp_path / "b.h5", problem)
    assert loaded.warnings == basis.warnings and [*map(type, loaded.warnings)] == [Note]


def test_version_1_basis_and_modes_still_open():
    problem = tiny()
    basis = msfem.build_basis(problem, (2, 2), 2)
    stored = msfem.load_basis(STORED / "basis-v1.h5", problem)
    assert stored.eigenvalues == pytest.approx(basis.eigenvalues, abs=1e-6)
    pod = msfem.load_pod(STORED / "pod-v1.h5", problem.V)
    solution = msfem.solve(problem, stored, **ETD, deim=Deim(pod=pod, guard=False))
    assert distance(problem, solution, msfem.solve(problem, basis, **ETD)).l2 < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["deim", "correct", "accumulate"])
def test_version_1_checkpoints_still_open(tmp_path, variant):
    problem, steps = tiny(), []
    basis, options = msfem.build_basis(problem, (2, 2), 2), ETD | VARIANTS[variant]
    checkpoint = Checkpoint(
        shutil.copy(STORED / f"checkpoint-{variant}-v1.h5", tmp_path), resume=True
    )
    resumed = msfem.solve(
        problem, basis, **options, checkpoint=checkpoint, watch=lambda s: steps.append(s.step)
    )
    assert steps[0] == 11
    assert distance(problem, resumed, msfem.solve(problem, basis, **options)).l2 < 1e-3


def test_a_checkpoint_knows_data_that_changes_after_the_start(tmp_path):
    V, checkpoint = space([4, 4]), Checkpoint(tmp_path / "state.h5", 5, resume=True)
    first, second = (
        msfem.Problem(V, 1.0, bcs=[msfem.Dirichlet(value=lambda x, t, h=h: h * (t > 0.005))])
        for h in (1, 100)
    )
    msfem.solve(first, step=1e-3, end=0.01, checkpoint=checkpoint)
    with pytest.raises(msfem.InputError, match="boundary data"):
        msfem.solve(second, step=1e-3, end=0.02, checkpoint=checkpoint)


def test_a_checkpoint_knows_the_source_where_the_run_has_gone(tmp_path):
    V, checkpoint = space([4, 4]), Checkpoint(tmp_path / "state.h5", 5, resume=True)
    rate = fem.Constant(V.mesh, 1.0)
    problem = msfem.Problem(V, 1.0, lambda u: rate * ufl.max_value(u - 350, 0), 400.0)
    msfem.solve(problem, step=1e-3, end=0.01, checkpoint=checkpoint)
    rate.value = 50.0
    with pytest.raises(msfem.InputError, match="another source"):
        msfem.solve(problem, step=1e-3, end=0.02, checkpoint=checkpoint)
