"""Input that cannot fit is refused before it is allocated. As a script, this is the MPI side."""

import resource
from types import SimpleNamespace
from unittest import mock

from mpi4py import MPI

import numpy as np
import psutil
import pytest
from launch import mpirun
from problems import space

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg.native import narrowed


def test_the_limit_of_the_address_space_counts():
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29, before[1]))
    try:
        msfem.box_mesh([40, 40])
        with pytest.raises(msfem.InputError, match="under ulimit -v"):
            msfem.box_mesh([2000, 2000])
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.slow
def test_the_ranks_of_one_machine_share_its_memory():
    mpirun(2, __file__)


def test_reports_are_limited_only_where_each_costs_a_step():
    problem = msfem.Problem(space([4, 4]), 1.0, 1.0)
    assert len(msfem.solve(problem, step=0.1, end=0.3, reports=10**10).history) == 3
    with pytest.raises(msfem.InputError, match="the limit is 1,000,000"):
        msfem.solve(problem, time_tolerance=0.01, end=0.3, reports=10**10)


@pytest.mark.parametrize(("entries", "column"), [(2**31, 1), (1, 2**31), (1, -(2**31) - 1)])
def test_indices_do_not_wrap_around(entries, column):
    assert [a.tolist() for a in narrowed(np.array([0, 1]), np.array([7]))] == [[0, 1], [7]]
    with pytest.raises(msfem.InputError, match="32-bit"):
        narrowed(np.array([0, entries]), np.array([column]))


if __name__ == "__main__":
    # The box needs 4 MB, so each rank's half of it would fit.
    with mock.patch.object(psutil, "virtual_memory", lambda: SimpleNamespace(available=3e6)):
        with pytest.raises(msfem.InputError, match="memory"):
            msfem.box_mesh([100, 100])
        with mock.patch.object(MPI, "Get_processor_name", lambda: str(MPI.COMM_WORLD.rank)):
            msfem.box_mesh([100, 100])
