"""Decompressing as much as is there."""

import sys
from collections.abc import Iterator
from typing import Any, BinaryIO

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_PIECE_BYTES = 1 << 14


def plain_message(data: bytes) -> bytes:
    """A recorder may compress each message by itself. No message in CDR begins as a compressed one does."""
    return zstd.decompress(data) if data[:4] == _ZSTD_MAGIC else data


def decompressed(stream: BinaryIO, compression: str) -> Iterator[bytes]:
    """The pieces of a zstd or lz4 stream, up to its end or its first damage."""
    kind: Any = {"zstd": zstd.ZstdDecompressor, "lz4": lz4.frame.LZ4FrameDecompressor}[compression]
    decompressor, left_over = kind(), b""
    while piece := left_over or stream.read(_PIECE_BYTES):
        try:
            yield decompressor.decompress(piece)
        except (zstd.ZstdError, RuntimeError):
            return
        decompressor, left_over = (kind(), decompressor.unused_data) if decompressor.eof else (decompressor, b"")
