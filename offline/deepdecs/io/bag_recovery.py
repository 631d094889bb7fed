"""Recovering the complete messages of a bag whose recorder was killed. rosbags needs the index that such a file lacks.

MCAP and ROS 1 files are sequences of records, some of them chunks of further records, so they are scanned from the
start. SQLite repairs a file in place, so it gets a copy.
"""

import bz2
import contextlib
import io
import shutil
import sqlite3
import struct
import sys
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import lz4.frame
from rosbags.interfaces import (
    Connection,
    ConnectionExtRosbag1,
    ConnectionExtRosbag2,
    MessageDefinition,
    MessageDefinitionFormat,
)
from rosbags.typesys.msg import normalize_msgtype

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
    """Decompresses a message that was compressed by itself. No CDR message starts with the magic bytes."""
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


MCAP_MAGIC = b"\x89MCAP0\r\n"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 3, 4, 5, 6
_RECORD_HEAD = struct.Struct("<BQ")  # opcode, length
_MESSAGE_HEAD = struct.Struct("<HIQQ")  # channel, number, time of receipt, time of sending
_CHUNK_HEAD = struct.Struct("<QQQI")  # first and last time, uncompressed size, checksum


class TruncatedMcap:
    """Has the interface of a rosbags reader."""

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
            stream.seek(len(MCAP_MAGIC))
            for opcode, body, is_complete in _mcap_records(stream, end):
                if opcode == _CHUNK:
                    content = _chunk_content(body, is_complete)
                    yield from (
                        (code, inner) for code, inner, ok in _mcap_records(io.BytesIO(content), len(content)) if ok
                    )
                elif is_complete:
                    yield opcode, body


def _mcap_records(stream: BinaryIO, end: int) -> Iterator[tuple[int, bytes, bool]]:
    """Each record's opcode and body, and whether all of it lies before `end`."""
    while stream.tell() + _RECORD_HEAD.size <= end:
        opcode, length = _RECORD_HEAD.unpack(stream.read(_RECORD_HEAD.size))
        if not opcode:
            return
        body = stream.read(min(length, end - stream.tell()))
        yield opcode, body, len(body) == length


def _chunk_content(body: bytes, is_complete: bool) -> bytes:
    """A chunk's records as far as they were written, or nothing if the checksum fails."""
    try:
        *_, checksum = _CHUNK_HEAD.unpack_from(body)
        [compression] = _strings(body[_CHUNK_HEAD.size : _CHUNK_HEAD.size + 64], 1)
    except struct.error:
        return b""
    content = body[_CHUNK_HEAD.size + 4 + len(compression) + 8 :]
    if compression and content:
        content = b"".join(decompressed(io.BytesIO(content), compression))
    return b"" if is_complete and checksum and zlib.crc32(content) != checksum else content


def _strings(data: bytes, count: int) -> list[str]:
    """Reads length-prefixed strings."""
    found, start = [], 0
    for _ in range(count):
        (length,) = struct.unpack_from("<I", data, start)
        found.append(data[start + 4 : start + 4 + length].decode(errors="replace"))
        start += 4 + length
    return found


_ROSBAG_MAGIC = b"#ROSBAG V2.0\n"
_ROSBAG_MESSAGE, _ROSBAG_CHUNK, _CONNECTION = b"\x02", b"\x05", b"\x07"
_Fields = dict[bytes, bytes]


class TruncatedRosbag:
    """Has the interface of a rosbags reader."""

    def __init__(self, path: Path) -> None:
        self._path = path
        described: dict[int, tuple[str, _Fields]] = {}
        counts: Counter[int] = Counter()
        for header, data in self._records():
            if header[b"op"] == _CONNECTION:
                described[_connection_of(header)] = header[b"topic"].decode(), _fields(data)
            elif header[b"op"] == _ROSBAG_MESSAGE:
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
            if header[b"op"] == _ROSBAG_MESSAGE and _connection_of(header) in wanted:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield wanted[_connection_of(header)], seconds * 10**9 + nanoseconds, data

    def _records(self) -> Iterator[tuple[_Fields, bytes]]:
        """The header and data of each whole record, with those of the chunks in their place."""
        with self._path.open("rb") as stream:
            end = written_size(stream)
            stream.seek(len(_ROSBAG_MAGIC))
            for header, data, is_complete in _rosbag_records(stream, end):
                if header[b"op"] == _ROSBAG_CHUNK:
                    if (compression := header[b"compression"].decode()) != "none":
                        data = b"".join(decompressed(io.BytesIO(data), compression))
                    yield from (record[:2] for record in _rosbag_records(io.BytesIO(data), len(data)) if record[2])
                elif is_complete:
                    yield header, data


def _rosbag_records(stream: BinaryIO, end: int) -> Iterator[tuple[_Fields, bytes, bool]]:
    """Each record's header and data, and whether all of the data lie before `end`."""

    def sized() -> tuple[bytes, bool]:
        if stream.tell() + 4 > end:
            return b"", False
        length = int.from_bytes(stream.read(4), "little")
        content = stream.read(min(length, end - stream.tell()))
        return content, len(content) == length

    while True:
        header, is_complete = sized()
        if not is_complete or b"op" not in (fields := _fields(header)):
            return
        yield fields, *sized()


def _fields(header: bytes) -> _Fields:
    """Reads a record header: length-prefixed name=value fields."""
    fields, start = {}, 0
    while start < len(header):
        stop = start + 4 + int.from_bytes(header[start : start + 4], "little")
        name, _, value = header[start + 4 : stop].partition(b"=")
        fields[name], start = value, stop
    return fields


def _connection_of(header: _Fields) -> int:
    return int.from_bytes(header[b"conn"], "little")


_JOURNALS = ("-wal", "-journal")
_HEADER_BYTES, _BLOCK_BYTES = 100, 4096


def journals(file: Path) -> list[Path]:
    """The SQLite journal files beside it, which hold uncommitted data."""
    beside = (file.with_name(file.name + ending) for ending in _JOURNALS)
    return [journal for journal in beside if journal.is_file() and journal.stat().st_size]


def is_truncated(file: Path) -> bool:
    """Whether it has fewer pages than its header says, or ends in a block that was never written."""
    with file.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        stream.seek(max(file.stat().st_size - _BLOCK_BYTES, 0))
        is_blank = not any(stream.read())
    if len(header) < _HEADER_BYTES or is_blank:
        return True
    page_bytes, pages = struct.unpack_from(">H10xI", header, 16)
    return bool(file.stat().st_size < pages * (65536 if page_bytes == 1 else page_bytes))


def repaired_copy(file: Path, folder: Path) -> tuple[Path, bool]:
    """The copy in `folder`, with its journals merged, and whether it holds all that the file ever held."""
    copy = folder / "copy.db3"
    for source in (file, *journals(file)):
        shutil.copyfile(source, folder / (copy.name + source.name.removeprefix(file.name)))
    with contextlib.suppress(sqlite3.DatabaseError), contextlib.closing(sqlite3.connect(copy)) as database:
        database.execute("PRAGMA journal_mode = DELETE")
        if database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",):
            return copy, True
    return _readable_rows(copy, folder / "rows.db3"), False


def _readable_rows(damaged: Path, target: Path) -> Path:
    """Each table, up to its first page that is lost."""
    with damaged.open("r+b") as stream:  # half a page would be read as if the rest were zeros
        page_bytes = int.from_bytes(stream.read(18)[16:]) or 1
        stream.truncate(damaged.stat().st_size // page_bytes * page_bytes)
    with contextlib.closing(sqlite3.connect(damaged)) as old, contextlib.closing(sqlite3.connect(target)) as new:
        old.execute("PRAGMA writable_schema = ON")  # SQLite then opens a file that is shorter than it says
        tables = old.execute("SELECT name, sql FROM sqlite_master WHERE type = 'table'").fetchall()
        for name, definition in tables:
            if name in ("schema", "topics", "message_definitions", "messages"):
                new.execute(definition)
                with contextlib.suppress(sqlite3.DatabaseError):
                    for row in old.execute(f"SELECT * FROM {name}"):
                        new.execute(f"INSERT INTO {name} VALUES ({', '.join('?' * len(row))})", row)
        new.commit()
    return target
