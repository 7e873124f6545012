import os
import sys
from pathlib import Path

import psutil
import pytest
from hypothesis import settings

# This also loads MPI before any test imports DOLFINx.
from msfem_dolfinx.support.termination import take_back_signals

take_back_signals()  # PETSc would abort pytest when a worker closes its pipe

# Tests start more ranks than there are cores. These make a rank of MPICH sleep while it waits.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "30")
# Open MPI would refuse to start them, and would bind all tests to the first cores.
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """The cores that this job may use, and not the machine's. Each worker may take 2 GB."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(cores, psutil.virtual_memory().available // 2**31), 1)


@pytest.fixture(scope="session", autouse=True)
def _mesh_checks():
    """Most tests judge the space and the steps, on meshes far too coarse for the truth.

    So only those marked `mesh`, and most in processes of their own, estimate the mesh's error.
    """
    module, marked = sys.modules["msfem_dolfinx.driver.solve"], set()
    check = module.check_mesh
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "check_mesh", lambda *given: marked and check(*given))
        yield marked


@pytest.fixture(autouse=True)
def _marked(request, _mesh_checks):
    _mesh_checks.update(mark.name for mark in request.node.iter_markers("mesh"))
    yield
    _mesh_checks.clear()


@pytest.fixture(scope="session")
def data():
    """The folder of third-party fields, which the project does not ship."""
    if not os.environ.get("MSFEM_DATA"):
        pytest.skip("MSFEM_DATA does not name the folder of third-party fields")
    return Path(os.environ["MSFEM_DATA"]).resolve()
