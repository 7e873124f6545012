"""The check of the FEniCSx stack, which runs on import."""

import importlib

import pytest

from msfem_dolfinx import _environment


@pytest.mark.parametrize(
    ("name", "version"), [("dolfinx", "0.12.0"), ("petsc4py", "3.22.5"), ("slepc4py", "3.23.2")]
)
def test_a_release_that_does_not_fit_is_named(name, version, monkeypatch):
    monkeypatch.setattr(importlib.import_module(name), "__version__", version)
    with pytest.raises(ImportError, match=rf"(?i)Found {name} {version}.*environment\.yml"):
        _environment._check()


@pytest.mark.parametrize("version", ["3.23.3", "3.23.10", "3.100.0.dev1"])
def test_later_releases_pass(version, monkeypatch):
    monkeypatch.setattr("slepc4py.__version__", version)
    _environment._check()
