"""Replace a file in one step, so that a kill or a full disk leaves the last good one."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Give a file to write in place of `path`, and move it there if the block succeeds.

    Not collective. The draft lies beside `path`, whose folder is made if need be, and has the
    same suffix. Its name is fixed, so the next write reuses what a killed process left behind.
    Two jobs that write the same path take turns.
    """
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.stem}.partial{path.suffix}")
    # On an SMB share, a lock on the draft itself would bar the writer's own descriptor.
    with locked(draft.with_name(f"{draft.name}.lock")):
        try:
            with draft.open("wb") as file:
                yield draft
                os.fsync(file.fileno())
            draft.replace(path)
        except BaseException as error:
            draft.unlink(missing_ok=True)
            if isinstance(error, OSError) and error.errno and error.filename is None:
                error.filename = str(path)
            raise
    with suppress(OSError):  # some file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def locked(lock: Path, wait: bool = True) -> Iterator[None]:
    """Hold a file that exists only meanwhile. A kill leaves the file, but not the lock.

    Raises:
        BlockingIOError: If another holds it, and we are not to `wait`.
    """
    while True:
        with lock.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise
            except OSError:
                pass  # some cluster file systems have no locks
            try:
                # The writer that we waited for has removed the file that it held.
                current = os.path.samestat(os.fstat(file.fileno()), lock.stat())
            except FileNotFoundError:
                current = False
            if current:
                try:
                    yield
                finally:
                    lock.unlink(missing_ok=True)
                return
