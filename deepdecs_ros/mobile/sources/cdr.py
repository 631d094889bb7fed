"""Reading a message as it is on the wire. rclpy would build a dozen Python objects for each marker.

In plain CDR each number is aligned to its own size, counted from after four bytes that name the encoding. A string or a
sequence begins with its length.
"""

import struct

import numpy as np

from deepdecs_ros.arrays import Array

_LITTLE_ENDIAN = b"\x00\x01"
_LENGTH, _STAMP = struct.Struct("<I"), struct.Struct("<iI")
#: What the reader raises on a message that is not laid out as expected.
MISREAD = (struct.error, ValueError)


class Wire:
    """A place in a message. Raises ValueError for another encoding."""

    def __init__(self, message: bytes) -> None:
        if message[:2] != _LITTLE_ENDIAN:
            raise ValueError("not little-endian CDR")
        self.data, self.at = message[4:], 0

    def numbers(self, layout: struct.Struct, alignment: int = 4) -> tuple[float, ...]:
        start = self.at + -self.at % alignment
        self.at = start + layout.size
        return layout.unpack_from(self.data, start)

    def length(self) -> int:
        start = self.at + -self.at % 4
        self.at = start + 4
        return int(_LENGTH.unpack_from(self.data, start)[0])

    def skip_sequence(self, element_bytes: int) -> None:
        """Also a string, whose elements are bytes. Elements must be aligned to at most 4."""
        count = self.length()
        self.at += count * element_bytes

    def string(self) -> str:
        size = self.length()
        self.at += size
        return self.data[self.at - size : self.at - 1].decode()

    def header(self) -> tuple[int, str]:
        """The stamp in nanoseconds, and the frame."""
        seconds, nanoseconds = self.numbers(_STAMP)
        return int(seconds) * 1_000_000_000 + int(nanoseconds), self.string().lstrip("/")

    def rows(self, width: int) -> Array:
        """(n, width): a sequence of structures that hold only doubles."""
        count = self.length()
        if not count:
            return np.empty((0, width))
        start = self.at + -self.at % 8
        self.at = start + 8 * width * count
        return np.frombuffer(self.data, "<f8", count * width, start).reshape(count, width)

    def check_end(self) -> None:
        """Up to three bytes of padding may follow."""
        if not 0 <= len(self.data) - self.at < 4:
            raise ValueError("the message has other fields")
