"""Getting at as much of a file's content as is there."""

import bz2
import io
import sys
from collections.abc import Iterator
from typing import Any, BinaryIO

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_DECOMPRESSORS: dict[str, Any] = {
    "zstd": zstd.ZstdDecompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}
_PIECE_BYTES = 1 << 14


def written_size(stream: BinaryIO) -> int:
    """After a power cut, a file may end in zeros where its last blocks were never written."""
    end = size = stream.seek(0, io.SEEK_END)
    while end:
        start = stream.seek(max(end - (1 << 16), 0))
        end = start + len(stream.read(end - start).rstrip(b"\0"))
        if end > start:
            break
    return end if size - end >= 512 else size  # a few zeros are a message's own


def plain_message(data: bytes) -> bytes:
    """A recorder may compress each message by itself. No message in CDR begins as a compressed one does."""
    return zstd.decompress(data) if data[:4] == _ZSTD_MAGIC else data


def decompressed(stream: BinaryIO, compression: str) -> Iterator[bytes]:
    """The pieces of a zstd, lz4 or bz2 stream, up to its end or its first damage."""
    kind = _DECOMPRESSORS[compression]
    decompressor, left_over = kind(), b""
    while piece := left_over or stream.read(_PIECE_BYTES):
        try:
            yield decompressor.decompress(piece)
        except (zstd.ZstdError, RuntimeError, OSError):
            return
        decompressor, left_over = (kind(), decompressor.unused_data) if decompressor.eof else (decompressor, b"")
