"""Results as JSON and as CSV."""

import csv
import json
import math
from contextlib import suppress
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ...driver.solution import Record, Report
from ...offline.basis import Basis
from ..atomic import atomic_path
from ..dates import UNITS

FORMAT_VERSION = 2


def write_json(path: Path, contents: dict[str, Any]) -> None:
    versions = {
        "msfem-dolfinx": version("msfem-dolfinx"),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": MPI.Get_library_version().splitlines()[0].replace("\t", " ").strip("\0"),
        "numpy": np.__version__,
    }
    whole = {"format_version": FORMAT_VERSION, **contents, "versions": versions}
    with atomic_path(path) as draft:
        draft.write_text(json.dumps(_finite(whole), indent=2) + "\n")


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, [*rows[0], "format_version"])
        writer.writeheader()
        writer.writerows({**_finite(row), "format_version": FORMAT_VERSION} for row in rows)


def report_row(report: Report) -> dict[str, Any]:
    errors = report.errors or (None, None, None)
    row = {
        name: getattr(report, name) for name in ("step", "time", "dofs", "indicator", "estimate")
    }
    return row | dict(zip(("energy", "h1", "l2"), errors, strict=True))


def record_rows(record: Record, start: datetime | None, unit: str | None) -> list[dict[str, Any]]:
    named = {"flow": record.flows, "volume": record.volumes, "probe": record.probes}
    table = {"time": record.times, "stored": record.stored, "source": record.source}
    table |= {f"{kind}_{name}": v for kind, part in named.items() for name, v in part.items()}
    rows = [dict(zip(table, row, strict=True)) for row in np.transpose([*table.values()]).tolist()]
    if start and unit:
        with suppress(OverflowError):  # past the year 9999
            dates = [start + timedelta(seconds=round(t * UNITS[unit], 3)) for t in record.times]
            return [row | {"date": str(date)} for row, date in zip(rows, dates, strict=True)]
    return rows


def eigenvalue_rows(basis: Basis) -> list[dict[str, Any]]:
    return [
        dict(zip("xyz", point, strict=False))
        | {"functions": count}
        | {f"lambda_{k + 1}": value for k, value in enumerate(values)}
        for point, count, values in zip(
            basis.nodes.tolist(), basis.counts.tolist(), basis.eigenvalues.tolist(), strict=True
        )
    ]


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
