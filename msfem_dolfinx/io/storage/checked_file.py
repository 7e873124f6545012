"""A file whose every byte is checked when it is handed out, and not only when it was opened."""

import hashlib
import io
import zlib
from typing import Any, BinaryIO

# Far below the 2,147,479,552 bytes that Linux reads in one call.
BLOCK_BYTES = 2**18


class CheckedFile(io.RawIOBase):
    """Reads all of `file` once for its digest, and from then on gives those bytes or fails.

    HDF5 takes a short read for zeros, so `readinto` fills the whole buffer, whatever its size.

    Args:
        file: Opened for buffered reading.
        header_size: The bytes at the start that the digest leaves out.

    Attributes:
        header: Those bytes.
        digest: The SHA-256 of the rest, in hexadecimal.
    """

    def __init__(self, file: BinaryIO, header_size: int) -> None:
        self._file, self._sums, self._size, self._position = file, list[int](), 0, 0
        self._latest = -1, b""
        self.header, digest = b"", hashlib.sha256()
        file.seek(0)
        while block := file.read(BLOCK_BYTES):
            self._sums.append(zlib.crc32(block))
            skipped = max(header_size - self._size, 0)
            self.header += block[:skipped]
            digest.update(memoryview(block)[skipped:])
            self._size += len(block)
        self.digest = digest.hexdigest()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        rest, start = memoryview(buffer).cast("B"), self._position
        while rest and self._position < self._size:
            number, offset = divmod(self._position, BLOCK_BYTES)
            part = memoryview(self._block(number))[offset : offset + len(rest)]
            rest[: len(part)] = part
            rest, self._position = rest[len(part) :], self._position + len(part)
        return self._position - start

    def _block(self, number: int) -> bytes:
        if self._latest[0] != number:
            self._file.seek(number * BLOCK_BYTES)
            block = self._file.read(BLOCK_BYTES)
            if zlib.crc32(block) != self._sums[number]:
                raise OSError("it changed while it was being read")
            self._latest = number, block
        return self._latest[1]
