"""`msfem example`."""

import difflib
import itertools
import os
import shlex
from pathlib import Path

from ..case.schema import read_case
from ..io.atomic import atomic_path
from ..support.console import Console
from ..support.errors import InputError
from ..support.parallel import on_root


def example(name: str | None, folder: Path, console: Console) -> None:
    if name is None:
        console.table([(name, _purpose(case)) for name, case in _cases().items()])
        return
    case, rows = on_root(console.comm, lambda: _write(name, folder))
    console.table([*rows, ("run it with", f"msfem run {shlex.quote(str(case))}")])


def _cases() -> dict[str, Path]:
    """A wheel carries the demos' cases inside the package. A checkout has them beside it."""
    package = Path(__file__).parents[1]
    demos = package / "demos" if (package / "demos").is_dir() else package.parent / "demos"
    if cases := {path.stem: path for path in sorted(demos.glob("*.toml"))}:
        return cases
    raise InputError(f"this installation has no examples: they belong in {package / 'demos'}")


def _purpose(case: Path) -> str:
    """The comment that opens the file."""
    lines = case.read_text(encoding="utf-8").splitlines()
    comment = itertools.takewhile(lambda line: line.startswith("#"), lines)
    return " ".join(line.lstrip("# ") for line in comment)


def _write(name: str, folder: Path) -> tuple[Path, list[tuple[str, str]]]:
    """Write all files of an example, or none if any would replace a different one."""
    cases = _cases()
    if (case := cases.get(name.removesuffix(".toml").replace("-", "_"))) is None:
        close = difflib.get_close_matches(name, cases, n=1)
        hint = f"did you mean {close[0]}?" if close else f"there are {', '.join(cases)}"
        raise InputError(f"there is no example {name!r}; {hint}")
    names = dict.fromkeys([case.name, *read_case(case).files()])
    contents = {folder / name: (case.parent / name).read_bytes() for name in names}
    present = [path for path in contents if os.path.lexists(path)]
    for path in present:
        if not path.is_file() or path.read_bytes() != contents[path]:
            raise InputError(
                f"{path} exists and differs from the example's, so nothing was written: "
                "move it, or name another folder with --out"
            )
    try:
        for path in (path for path in contents if path not in present):
            with atomic_path(path) as draft:
                draft.write_bytes(contents[path])
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
    rows = [("kept" if path in present else "wrote", str(path)) for path in contents]
    return folder / case.name, rows
