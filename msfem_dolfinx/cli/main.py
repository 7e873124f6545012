"""The `msfem` command: its arguments and its exit status."""

import argparse
import contextlib
import io
import sys
import time
import traceback
import warnings
from importlib.metadata import version
from pathlib import Path

from mpi4py import MPI

from ..case.case import Case
from ..case.checks import validate
from ..io.results.folder import CHECKPOINT, OutputFolder
from ..support.console import Console
from ..support.errors import AccuracyWarning, InputError, SolverError
from ..support.parallel import on_root, one_thread
from ..support.stopwatch import Stopwatch
from ..support.termination import take_back_signals
from ..upscaling.effective import CONDITIONS
from .check_command import check
from .example_command import example
from .model_commands import reduce, sweep_model
from .run_command import run
from .sweep_command import sweep
from .upscale_command import upscale

FAILED, BAD_INPUT = 1, 2
# How long a rank that has failed waits to learn whether the others have too.
PATIENCE_SECONDS = 10.0


def main(arguments: list[str] | None = None) -> int:
    take_back_signals()
    comm = MPI.COMM_WORLD
    quiet = io.StringIO() if comm.rank else None
    with (
        contextlib.redirect_stdout(quiet or sys.stdout),
        contextlib.redirect_stderr(quiet or sys.stderr),
    ):
        given = _parser().parse_args(arguments)
    meeting = comm.Dup()
    try:
        with warnings.catch_warnings(), one_thread(), Console(comm) as console:
            warnings.simplefilter("ignore", AccuracyWarning)  # they are printed with the results
            _command(given, console)
    except InputError as error:
        return _leave(meeting, BAD_INPUT, f"error: {error}")
    except (SolverError, OSError, MemoryError) as error:
        return _leave(meeting, FAILED, f"error: {str(error) or 'out of memory'}")
    except Exception:
        return _leave(meeting, FAILED, traceback.format_exc())
    finally:
        meeting.Free()
    return 0


def _command(given: argparse.Namespace, console: Console) -> None:
    if given.command == "example":
        example(given.name, given.out, console)
        return
    if given.command == "upscale":
        upscale(given, console)
        return
    clock = Stopwatch("setup", "offline")
    with clock("setup"):
        # Training a model may need fine runs.
        fine = given.command == "reduce" or given.reference
        resume = given.command == "run" and given.resume
        stored = [given.out / CHECKPOINT] * resume + [
            *filter(None, [getattr(given, "model", None)])
        ]
        case = Case(given.case, console.comm, fine, stored)
        validate(case, resume and on_root(console.comm, (given.out / CHECKPOINT).exists))
    out = OutputFolder(given.out, given.overwrite, console)
    with out.claimed(given.command):
        if given.command == "run":
            run(case, out, console, clock, given)
        elif given.command == "reduce":
            reduce(case, out, console, clock)
        elif given.command == "sweep" and given.model:
            sweep_model(case, out, console, clock, given)
        elif given.command == "sweep":
            if given.extrapolate or given.no_fields:
                raise InputError("--extrapolate and --no-fields go with --model")
            sweep(case, out, console, clock, given)
        else:
            check(case, out, console)


def _leave(meeting: MPI.Comm, status: int, message: str) -> int:
    """Report a failure once if all ranks share it. If not, the others would wait for ever."""
    everyone, deadline = meeting.Ibarrier(), time.monotonic() + PATIENCE_SECONDS
    while not everyone.Test():
        if time.monotonic() > deadline:
            print(f"rank {meeting.rank}: {message}", file=sys.stderr, flush=True)
            MPI.COMM_WORLD.Abort(status)
        time.sleep(0.01)
    if meeting.rank == 0:
        print(message, file=sys.stderr, flush=True)
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="msfem",
        allow_abbrev=False,
        description="Solve c u_t - div(kappa grad u) = f(x, t, u) by multiscale finite elements.",
        epilog="To begin, try `msfem example`. The exit status is 0 on success, 2 for bad input "
        "and 1 for a run that failed.",
    )
    parser.add_argument("--version", action="version", version=version("msfem-dolfinx"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in (
        ("run", "solve a case"),
        ("sweep", "solve a case for many values of its parameters, with one basis"),
        ("reduce", "make a small model that answers for any values of the parameters in [reduce]"),
        ("check", "validate a case, print its sizes and draw kappa, without solving"),
        ("upscale", "find the effective tensor of a case's kappa, with bounds"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add = command.add_argument
        add("case", type=Path, help="the case file, in TOML")
        add("--out", type=Path, default=Path("out"), metavar="DIR", help="the output folder (out)")
        add("--overwrite", action="store_true", help="delete earlier results, not move them aside")
        verb = "count the memory to" if name == "check" else "also"
        if name not in ("reduce", "upscale"):
            text = f"{verb} solve the fine problem, for true errors"
            add("--reference", action="store_true", help=text)
    commands.choices["run"].add_argument(
        "--resume", action="store_true", help="go on from the last checkpoint in DIR"
    )
    add = commands.choices["upscale"].add_argument
    add("--conditions", choices=CONDITIONS, default=CONDITIONS[0], help="on the sides (periodic)")
    add("--blocks", type=int, nargs="+", metavar="N", help="also upscale NX NY [NZ] blocks")
    add = commands.choices["sweep"].add_argument
    add(
        "--vary",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="as A,B,C or FIRST:LAST:COUNT",
    )
    add("--compress", type=float, metavar="TOLERANCE", help="answer from a model of some solves")
    add("--model", type=Path, metavar="FILE", help="answer from a model that `msfem reduce` made")
    add("--extrapolate", action="store_true", help="allow values outside the model's ranges")
    add("--no-fields", action="store_true", help="write only the model's numbers, and no fine u")
    purpose = "write a demo's case here with its data; without a name, list them"
    add = commands.add_parser(
        "example", help=purpose, description=purpose, allow_abbrev=False
    ).add_argument
    add("name", nargs="?", metavar="NAME", help="one of the names in the list")
    add("--out", type=Path, default=Path(), metavar="DIR", help="write it there instead")
    return parser
