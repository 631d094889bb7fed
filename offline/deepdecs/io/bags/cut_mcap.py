"""The whole messages of an MCAP file that lacks its end, and with it its index.

The file is a row of records, each an opcode, a length and a body. A chunk's body holds further records, which may be
compressed. So whatever was written before the cut can be found by walking from the start.
"""

import io
import struct
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

from rosbags.interfaces import Connection, ConnectionExtRosbag2, MessageDefinition, MessageDefinitionFormat

from deepdecs.io.bags.compression import decompressed, written_size

MAGIC = b"\x89MCAP0\r\n"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 3, 4, 5, 6
_RECORD_HEAD = struct.Struct("<BQ")  # opcode, length
_MESSAGE_HEAD = struct.Struct("<HIQQ")  # channel, number, time of receipt, time of sending
_CHUNK_HEAD = struct.Struct("<QQQI")  # first and last time, uncompressed size, checksum


class CutMcap:
    """Answers as a reader of rosbags does."""

    def __init__(self, path: Path) -> None:
        self._path = path
        schemas: dict[int, tuple[str, MessageDefinition]] = {}
        channels: dict[int, tuple[int, str, str]] = {}
        counts: Counter[int] = Counter()
        for opcode, body in self._records():
            key = int.from_bytes(body[:2], "little")
            if opcode == _SCHEMA:
                name, encoding, text = _strings(body[2:], 3)
                form = MessageDefinitionFormat.MSG if encoding == "ros2msg" else MessageDefinitionFormat.NONE
                schemas[key] = name, MessageDefinition(form, text)
            elif opcode == _CHANNEL:
                topic, encoding = _strings(body[4:], 2)
                channels[key] = int.from_bytes(body[2:4], "little"), topic, encoding
            elif opcode == _MESSAGE:
                counts[key] += 1
        self.connections = [
            Connection(key, topic, *schemas[schema], "", counts[key], ConnectionExtRosbag2(encoding, []), self)
            for key, (schema, topic, encoding) in channels.items()
            if schema in schemas
        ]

    def messages(self, connections: Collection[Connection]) -> Iterator[tuple[Connection, int, bytes]]:
        wanted = {connection.id: connection for connection in connections}
        for opcode, body in self._records():
            if opcode == _MESSAGE:
                channel, _, received, _ = _MESSAGE_HEAD.unpack_from(body)
                if channel in wanted:
                    yield wanted[channel], received, body[_MESSAGE_HEAD.size :]

    def _records(self) -> Iterator[tuple[int, bytes]]:
        """The opcode and body of each whole record, with those of the chunks in their place."""
        with self._path.open("rb") as stream:
            end = written_size(stream)
            stream.seek(len(MAGIC))
            for opcode, body, is_whole in _walk(stream, end):
                if opcode == _CHUNK:
                    content = _chunk_content(body, is_whole)
                    yield from ((code, inner) for code, inner, ok in _walk(io.BytesIO(content), len(content)) if ok)
                elif is_whole:
                    yield opcode, body


def _walk(stream: BinaryIO, end: int) -> Iterator[tuple[int, bytes, bool]]:
    """Each record's opcode and body, and whether all of it lies before `end`."""
    while stream.tell() + _RECORD_HEAD.size <= end:
        opcode, length = _RECORD_HEAD.unpack(stream.read(_RECORD_HEAD.size))
        if not opcode:
            return
        body = stream.read(min(length, end - stream.tell()))
        yield opcode, body, len(body) == length


def _chunk_content(body: bytes, is_whole: bool) -> bytes:
    """Its records, as far as they were written. Nothing, if they fail their checksum."""
    try:
        *_, checksum = _CHUNK_HEAD.unpack_from(body)
        [compression] = _strings(body[_CHUNK_HEAD.size : _CHUNK_HEAD.size + 64], 1)
    except struct.error:
        return b""
    content = body[_CHUNK_HEAD.size + 4 + len(compression) + 8 :]
    if compression and content:
        content = b"".join(decompressed(io.BytesIO(content), compression))
    return b"" if is_whole and checksum and zlib.crc32(content) != checksum else content


def _strings(data: bytes, count: int) -> list[str]:
    """Each follows its length."""
    found, start = [], 0
    for _ in range(count):
        (length,) = struct.unpack_from("<I", data, start)
        found.append(data[start + 4 : start + 4 + length].decode(errors="replace"))
        start += 4 + length
    return found
