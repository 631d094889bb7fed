"""Opening one file of a bag, as its recorder left it."""

import contextlib
import re
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Protocol

from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Connection

from deepdecs.feedback import log
from deepdecs.io.bags import cut_sqlite
from deepdecs.io.bags.compression import decompressed
from deepdecs.io.bags.cut_mcap import MAGIC, CutMcap
from deepdecs.io.bags.cut_rosbag import CutRosbag


class Storage(Protocol):
    @property
    def connections(self) -> list[Connection]: ...

    def messages(self, connections: Collection[Connection]) -> Iterator[tuple[Connection, int, bytes]]:
        """Each with the nanoseconds at which it was received."""


def open_storage(file: Path, stack: contextlib.ExitStack) -> Storage:
    """Warns of what is lost. Any copy that it takes lasts as long as `stack`."""

    def scratch() -> Path:
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="deepdecs-")))

    plain = _decompressed(file, scratch()) if file.suffix in (".zstd", ".zst") else file
    storage: Storage
    if plain.suffix == ".mcap":
        is_whole = _has_its_end(plain)
        storage = stack.enter_context(rosbag2.Reader(plain)) if is_whole else CutMcap(plain)
    elif plain.suffix == ".db3":
        is_whole, journals = True, cut_sqlite.journals(plain)
        # rosbags puts the path into a URI as it is.
        if journals or cut_sqlite.is_short(plain) or re.search("[?#%]", str(plain)):
            plain, is_whole = cut_sqlite.mended_copy(plain, scratch())
        storage = stack.enter_context(rosbag2.Reader(plain))
        if journals:
            log.warning(f"{file}: was not closed; read a copy of it, together with {journals[0].name}")
    else:
        try:
            return stack.enter_context(rosbag1.Reader(plain))
        except rosbag1.ReaderError:
            storage, is_whole = CutRosbag(plain), False
            if not storage.connections:
                raise
    if not is_whole:
        count = sum(connection.msgcount for connection in storage.connections)
        log.warning(f"{file}: was cut short; read the {count:,} message(s) that are whole, and any later ones are lost")
    return storage


def _decompressed(file: Path, folder: Path) -> Path:
    plain = folder / file.stem
    with file.open("rb") as source, plain.open("wb") as target:
        target.writelines(decompressed(source, "zstd"))
    return plain


def _has_its_end(mcap: Path) -> bool:
    """A file that does not even begin as MCAP counts as whole, so that rosbags refuses it."""
    with mcap.open("rb") as stream:
        start = stream.read(len(MAGIC))
        stream.seek(max(mcap.stat().st_size - len(MAGIC), len(MAGIC)))
        return start != MAGIC or stream.read() == MAGIC
