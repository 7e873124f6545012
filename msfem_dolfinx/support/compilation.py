"""Compiles forms and C loops, so that a kill meanwhile leaves nothing in the next run's way.

FFCx marks a compilation with a file, and whoever finds that file waits for the result. Here each
module has a folder of its own. It is compiled in a private draft, which one rename publishes, so
nobody ever waits, and jobs that share a cache need no locks.
"""

import hashlib
import importlib.util
import os
import platform
import shutil
import sysconfig
import tempfile
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

import cffi
import ffcx
from dolfinx import jit
from ffcx.codegeneration import get_include_path
from ffcx.naming import compute_signature

from .parallel import shared_failure
from .stopwatch import COMPILING, Stopwatch

# No compilation lasts a day, so an older draft is that of a killed process.
ABANDONED_SECONDS = 86_400
CONTENTS = "contents"
# These flags change no result.
FAST = ("-O3", "-fno-math-errno", "-fno-trapping-math")


def through_cache[T](
    comm: MPI.Comm, ufl_object: Any, options: dict[str, Any], build: Callable[[dict[str, Any]], T]
) -> T:
    """Run `build(jit_options)` on every rank, with a cache folder that is safe to use.

    Args:
        comm: Its rank 0 goes first, so the others compile only if they cannot see its cache.
        ufl_object: The form, or the pair of an expression and its points, that `build` compiles.
        options: DOLFINx's JIT options.
        build: Compiles or loads it on `COMM_SELF`.
    """
    options = jit.get_options(options)
    # All that FFCx puts in a module's name, so that a finished folder is never written to.
    choices = ffcx.get_options(), options["cffi_extra_compile_args"], options["cffi_debug"]
    name = compute_signature([ufl_object], f"{choices} {_target()}")
    return _in_turn(comm, name, lambda folder: build(options | {"cache_dir": folder}))


def native_module(
    comm: MPI.Comm, key: str, declarations: str, source: Callable[[], str], flags: str = ""
) -> ModuleType:
    """C code, compiled for this processor. The module has cffi's `lib` and `ffi`. Collective.

    Args:
        comm: Its rank 0 goes first.
        key: Differs wherever the source does.
        declarations: Those of the functions that Python calls.
        source: Gives the code. It is not called if the module is in the cache.
        flags: More of them for the compiler.
    """
    native = platform.machine() == "x86_64" and bool(_features())
    arguments = [*FAST, "-fopenmp-simd", *["-march=native"] * native, *flags.split()]
    whole = key, declarations, arguments, _target(), cffi.__version__
    name = "msfem_" + hashlib.sha1(repr(whole).encode()).hexdigest()

    def build(folder: Path) -> ModuleType:
        if not _is_finished(folder):
            builder = cffi.FFI()
            builder.cdef(declarations)
            builder.set_source(
                name,
                source(),
                include_dirs=[get_include_path()],
                libraries=["m"],
                extra_compile_args=arguments,
            )
            builder.compile(tmpdir=str(folder))
        found = importlib.util.spec_from_file_location(name, next(folder.glob("*.so")))
        assert found
        return importlib.util.module_from_spec(found)

    return _in_turn(comm, name, build)


def _target() -> list[Any]:
    """What code is compiled for. Any of the compiler's flags may tie it to this processor."""
    return [*sysconfig.get_config_vars("CFLAGS", "SOABI"), os.environ.get("CFLAGS"), _features()]


@cache
def _features() -> str:
    """What the processor can do. The machines that share a cache may differ in that."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def _in_turn[T](comm: MPI.Comm, name: str, build: Callable[[Path], T]) -> T:
    first = comm.rank == 0 or _is_finished(_folder(name))
    for turn in (first, not first):
        with Stopwatch()(COMPILING), shared_failure(comm):
            if turn:
                result = _cached(name, build)
    return result


def _folder(name: str) -> Path:
    return jit.get_options()["cache_dir"] / "msfem" / name


def _cached[T](name: str, build: Callable[[Path], T]) -> T:
    folder = _folder(name)
    if not _is_finished(folder) and not _is_writable(folder.parent):
        folder = Path(_own_cache().name, name)
    if _is_finished(folder):
        return build(folder)
    drafts = folder.parent / "drafts"
    drafts.mkdir(exist_ok=True)
    _remove_abandoned(drafts)
    draft = Path(tempfile.mkdtemp(dir=drafts))
    try:
        result = build(draft)
        _publish(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return result


def _is_finished(folder: Path) -> bool:
    """A purge or a crash may have taken a file, or cut it short. Loading that could be fatal."""
    try:
        return (folder / CONTENTS).read_bytes() == _contents(folder)
    except OSError:
        return False


def _contents(folder: Path) -> bytes:
    """The checksums of the files that FFCx needs."""
    files = sorted(path for path in folder.iterdir() if path.suffix in (".c", ".so", ".cached"))
    return repr([(path.name, zlib.crc32(path.read_bytes())) for path in files]).encode()


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK | os.X_OK)


@cache
def _own_cache() -> tempfile.TemporaryDirectory:
    """For a user without a home, as in a container. It goes when the process ends."""
    return tempfile.TemporaryDirectory(prefix="msfem-forms-", ignore_cleanup_errors=True)


def _publish(draft: Path, folder: Path) -> None:
    with suppress(OSError):  # another process has been quicker, and its result is as good
        (draft / CONTENTS).write_bytes(_contents(draft))
        if folder.exists() and not _is_finished(folder):
            shutil.rmtree(folder)
        shutil.copymode(folder.parent, draft)  # a group may share the cache
        draft.rename(folder)


def _remove_abandoned(drafts: Path) -> None:
    for draft in drafts.iterdir():
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > ABANDONED_SECONDS:
                shutil.rmtree(draft)
