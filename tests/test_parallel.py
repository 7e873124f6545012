"""The same answers on one, two and three ranks."""

import numpy as np
import pytest
from launch import ROOT, mpirun


@pytest.mark.slow
def test_answers_do_not_depend_on_the_rank_count(tmp_path):
    for ranks in (2, 1, 3):
        mpirun(ranks, ROOT / "tests/on_ranks.py", tmp_path)
    serial, differences = np.load(tmp_path / "1.npz"), {}
    for ranks in (2, 3):
        for name, values in np.load(tmp_path / f"{ranks}.npz").items():
            differences[name, ranks] = abs(values - serial[name]).max() / abs(serial[name]).max()
    assert len(differences) > 100
    assert not {key: value for key, value in differences.items() if not value < 1e-8}
