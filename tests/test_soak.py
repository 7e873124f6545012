"""A sliver of the soak, which `benchmarks/soak.py` runs in full."""

import pytest
from launch import ROOT, mpirun


@pytest.mark.slow
@pytest.mark.parametrize(("part", "scale"), [("newton", 0.02), ("kills", 0.01)])
def test_a_sliver_passes(part, scale):
    table = mpirun(1, ROOT / "benchmarks/soak.py", part, "--scale", scale).stdout
    assert "| yes |" in table
