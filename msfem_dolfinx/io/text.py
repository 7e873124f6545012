"""Opening input files, and the one place that decodes text."""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from charset_normalizer import from_bytes

from ..support import limits
from ..support.errors import InputError

_CHUNK_BYTES = 2**24
_COPIES = 4  # held at once while bytes become normalised text
# Other code pages cannot be told from Windows-1252 in a file that is mostly digits.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


class BinaryFileError(InputError):
    """A file that should be text is not."""


def read_text(path: str | Path) -> str:
    """Read a text file as people save it.

    The file may be gzipped, and in UTF-8, UTF-16, UTF-32 or Windows-1252.

    Returns:
        The text, with no byte-order mark, and with a line feed for each line end.

    Raises:
        InputError: If the file is missing, damaged, too large or not text.
    """
    path = Path(path)
    with reading(path):
        readings = from_bytes(_unpacked(path), threshold=1.0, cp_isolation=_ENCODINGS)
    # The library ranks them by their likeness to prose, but UTF-8 is never valid by chance.
    best = min(readings, key=lambda r: r.encoding != "utf_8" or "\0" in str(r), default=None)
    text = "\0" if best is None else str(best)
    # Labels of a segmented volume are control characters, and need not include zero.
    if "\0" in text or len(re.findall("[\x01-\x08]", text[:4096])) > len(text[:4096]) / 10:
        raise BinaryFileError(f"{path}: this is a binary file, not text")
    # DOS programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read `path` into an `InputError` that starts with its name."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise type(error)(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    except MemoryError as error:
        raise InputError(f"{path}: there is not enough memory to read it") from error


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Report whatever a library raises on a damaged file, which may be of any type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"this is not a readable {kind} file ({error})") from error


def first_bytes(path: Path) -> bytes:
    """The start of a file, once it is known to be a regular file within the size limit."""
    if not path.is_file():  # a pipe or a device might never end
        raise InputError("this is not a regular file" if path.exists() else "no such file")
    _require_size(path.stat().st_size)
    with path.open("rb") as file:
        return file.read(128)


def _require_size(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(f"the content is larger than the limit of {limits.MAX_FILE_BYTES:,} bytes")


def _unpacked(path: Path) -> bytes | bytearray:
    if not first_bytes(path).startswith(b"\x1f\x8b"):
        limits.require_memory(_COPIES * path.stat().st_size, "the text")
        return path.read_bytes()
    content = bytearray()
    try:
        with gzip.open(path) as file:
            # The size in a gzip trailer wraps at 4 GiB, so count while unpacking.
            while chunk := file.read(_CHUNK_BYTES):
                content += chunk
                _require_size(len(content))
                limits.require_memory(_COPIES * len(content), "the unpacked text")
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"the gzip file is damaged or cut short ({error})") from error
    return content
