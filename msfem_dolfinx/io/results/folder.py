"""The output folder: its tables, its summary, and what happens to earlier results."""

import csv
import itertools
import json
import math
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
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
from ...support.console import Console
from ...support.errors import InputError
from ...support.parallel import on_root
from ..atomic import atomic_path, locked
from ..dates import UNITS

FORMAT_VERSION = 2
CHECKPOINT = "checkpoint.h5"
FINAL_FILES = (
    "summary.json",
    "solution.npz",
    "history.csv",
    "record.csv",
    "eigenvalues.csv",
    "overview.png",
)
# The checkpoint goes first, so that a kill cannot leave it behind without its series.
RUN_FILES = (CHECKPOINT, *FINAL_FILES, "solution.pvd", "series")
SWEEP_FILES = ("sweep.json", "sweep.csv", "sweep.png", "sweep.npz", "solutions")
MODEL_FILES = ("model.json", "model.h5")


class OutputFolder:
    """Where a command writes. Making one touches no earlier result. All calls are collective."""

    def __init__(self, path: Path, overwrite: bool, console: Console) -> None:
        self.path, self._overwrite, self._console = path, overwrite, console
        on_root(console.comm, lambda: _require_writable(path))

    @contextmanager
    def claimed(self, command: str) -> Iterator[None]:
        """Keep a second command of this name out, as its results would replace ours."""
        with ExitStack() as stack:

            def claim() -> None:
                try:
                    stack.enter_context(locked(self.path / f".{command}.lock", wait=False))
                except BlockingIOError:
                    raise InputError(
                        f"another msfem {command} is writing to {self.path}: use another --out"
                    ) from None

            on_root(self._console.comm, claim)
            yield

    def require_apart(self, names: Iterable[str], inputs: Iterable[Path]) -> None:
        """Refuse inputs that lie where these results go."""
        outputs = [(self.path / name).resolve() for name in names]
        for file in inputs:
            if any(file.resolve().is_relative_to(path) for path in outputs):
                raise InputError(f"{file} is where a result would be written: use another --out")

    def clear(self, names: Iterable[str]) -> None:
        if note := on_root(self._console.comm, lambda: _clear(self.path, names, self._overwrite)):
            self._console.say(note)


def _require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None


def _clear(folder: Path, names: Iterable[str], overwrite: bool) -> str | None:
    """Move earlier results aside, or delete them if asked to. Returns what to tell the user."""
    earlier = [folder / name for name in names if (folder / name).exists()]
    if not earlier:
        return None
    if overwrite:
        for path in earlier:
            # A folder may also hold files of the user's.
            ours = [*path.glob("frame_*vtu"), *path.glob("[0-9][0-9][0-9][0-9]*.npz")]
            for file in ours if path.is_dir() else [path]:
                file.unlink()
        return f"deleted the earlier results in {folder}"
    aside = next(p for k in itertools.count(1) if not (p := folder / f"earlier-{k}").exists())
    aside.mkdir()
    for path in earlier:
        path.rename(aside / path.name)
    return f"moved the earlier results to {aside}"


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
