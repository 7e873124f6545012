"""What the library raises and warns of."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from mpi4py import MPI

# A warning points to the first caller outside these files.
_LIBRARY = (str(Path(__file__).parents[1]), contextlib.__file__.removesuffix(".py"))


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A run failed. The message says what to change."""


class AccuracyWarning(UserWarning):
    """A run finished, but its answer may be worse than was asked for."""


class Note(str):
    """A warning that casts no doubt on the answer, and so leaves the verdict as it is."""


class OtherMass(InputError):
    """The run needs the lumped mass matrix, or the consistent one, and has the other."""


def warn(text: str) -> None:
    warnings.warn(text, AccuracyWarning, skip_file_prefixes=_LIBRARY)


def warn_once(comm: MPI.Comm, texts: Iterable[str]) -> None:
    """For those that all ranks have."""
    for text in texts if comm.rank == 0 else ():
        warn(text)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The list holds ours, each once, when the block ends. None is shown."""
    texts = list[str]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        yield texts
    ours = (w.message.args[0] for w in caught if isinstance(w.message, AccuracyWarning))
    texts += dict.fromkeys(ours)
