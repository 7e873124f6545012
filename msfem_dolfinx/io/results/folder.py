"""The output folder, and what happens to earlier results."""

import itertools
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ...support.console import Console
from ...support.errors import InputError
from ...support.parallel import on_root
from ..atomic import locked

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
