"""The whole messages of a ROS 1 bag that was never closed, and so has no index.

The file is a row of records, each a header of named fields and then data. A chunk's data are further records. The
chunk that was being written says that it is empty, and its records follow it.
"""

import io
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

from rosbags.interfaces import Connection, ConnectionExtRosbag1, MessageDefinition, MessageDefinitionFormat
from rosbags.typesys.msg import normalize_msgtype

from deepdecs.io.bags.compression import decompressed, written_size

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CONNECTION = b"\x02", b"\x05", b"\x07"
_Fields = dict[bytes, bytes]


class CutRosbag:
    """Answers as a reader of rosbags does."""

    def __init__(self, path: Path) -> None:
        self._path = path
        described: dict[int, tuple[str, _Fields]] = {}
        counts: Counter[int] = Counter()
        for header, data in self._records():
            if header[b"op"] == _CONNECTION:
                described[_connection_of(header)] = header[b"topic"].decode(), _fields(data)
            elif header[b"op"] == _MESSAGE:
                counts[_connection_of(header)] += 1
        self.connections = []
        for key, (topic, fields) in described.items():
            kind = normalize_msgtype(fields[b"type"].decode())
            definition = MessageDefinition(MessageDefinitionFormat.MSG, fields[b"message_definition"].decode())
            extra = ConnectionExtRosbag1(None, None)
            self.connections.append(Connection(key, topic, kind, definition, "", counts[key], extra, self))

    def messages(self, connections: Collection[Connection]) -> Iterator[tuple[Connection, int, bytes]]:
        wanted = {connection.id: connection for connection in connections}
        for header, data in self._records():
            if header[b"op"] == _MESSAGE and _connection_of(header) in wanted:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield wanted[_connection_of(header)], seconds * 10**9 + nanoseconds, data

    def _records(self) -> Iterator[tuple[_Fields, bytes]]:
        """The header and data of each whole record, with those of the chunks in their place."""
        with self._path.open("rb") as stream:
            end = written_size(stream)
            stream.seek(len(MAGIC))
            for header, data, is_whole in _walk(stream, end):
                if header[b"op"] == _CHUNK:
                    if (compression := header[b"compression"].decode()) != "none":
                        data = b"".join(decompressed(io.BytesIO(data), compression))
                    yield from (record[:2] for record in _walk(io.BytesIO(data), len(data)) if record[2])
                elif is_whole:
                    yield header, data


def _walk(stream: BinaryIO, end: int) -> Iterator[tuple[_Fields, bytes, bool]]:
    """Each record's header and data, and whether all of the data lie before `end`."""

    def sized() -> tuple[bytes, bool]:
        if stream.tell() + 4 > end:
            return b"", False
        length = int.from_bytes(stream.read(4), "little")
        content = stream.read(min(length, end - stream.tell()))
        return content, len(content) == length

    while True:
        header, is_whole = sized()
        if not is_whole or b"op" not in (fields := _fields(header)):
            return
        yield fields, *sized()


def _fields(header: bytes) -> _Fields:
    """Each is its length, and then name=value."""
    fields, start = {}, 0
    while start < len(header):
        stop = start + 4 + int.from_bytes(header[start : start + 4], "little")
        name, _, value = header[start + 4 : stop].partition(b"=")
        fields[name], start = value, stop
    return fields


def _connection_of(header: _Fields) -> int:
    return int.from_bytes(header[b"conn"], "little")
