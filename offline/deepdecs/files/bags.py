"""Reading the messages of a rosbag2 recording, in MCAP or sqlite3, with no ROS installed."""

import contextlib
import heapq
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.interfaces import Connection, MessageDefinitionFormat
from rosbags.rosbag2 import Reader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from deepdecs.feedback import log
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.people.sources import DEFINITIONS

_STORAGE_SUFFIXES = (".mcap", ".db3")


class Recorded(NamedTuple):
    topic: str
    time: float  # when the recorder received it, in seconds
    message: Any  # has the fields of the ROS message


def is_bag(path: Path) -> bool:
    """Whether the path is meant as a bag, be it readable or not."""
    return path.is_dir() or path.suffix in (*_STORAGE_SUFFIXES, ".bag") or path.name == "metadata.yaml"


def stamp_seconds(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec * 1e-9)


@contextlib.contextmanager
def open_bag(path: Path) -> Iterator["Bag"]:
    """A bag's folder, its metadata.yaml, or one of its .mcap or .db3 files."""
    with contextlib.ExitStack() as stack:
        parts = _parts(path)
        with _naming_damage(path):
            readers = [stack.enter_context(Reader(part)) for part in parts]
        yield Bag(path, readers)


class Bag:
    """`topics` gives the type, such as `nav_msgs/msg/Odometry`, of each topic that has messages."""

    def __init__(self, path: Path, readers: list[Reader]) -> None:
        self.path, self._readers = path, readers
        self._connections = [connection for reader in readers for connection in reader.connections]
        self.counts: Counter[str] = Counter()
        for connection in self._connections:
            self.counts[connection.topic] += connection.msgcount
        self.topics = {each.topic: each.msgtype for each in self._connections if self.counts[each.topic]}
        self._typestores: dict[str, Typestore] = {}

    def named(self, name: str) -> list[str]:
        """The topics that `name` may mean: itself, or else, if it is relative, that name in any namespace."""
        ending = "/" + name.strip("/")
        exact = [topic for topic in self.topics if "/" + topic.strip("/") == ending]
        return exact or [topic for topic in self.topics if not name.startswith("/") and topic.endswith(ending)]

    def find(self, name: str) -> str:
        """The one topic that `name` means."""
        found = self.named(name)
        if not found:
            raise InputError(f"{self.path}: holds no messages on '{name}'{suggest(name, self.topics)}")
        if len(found) > 1:
            raise InputError(f"{self.path}: '{name}' may be any of {', '.join(sorted(found))}; give the whole name")
        return found[0]

    def messages(self, topics: Collection[str]) -> Iterator[Recorded]:
        """The messages of `topics`, one at a time in the order that they were recorded."""
        streams = []
        with _naming_damage(self.path):
            for reader in self._readers:
                connections = [connection for connection in reader.connections if connection.topic in topics]
                if connections:  # to rosbags, none means all
                    streams.append(reader.messages(connections))
            for connection, nanoseconds, data in heapq.merge(*streams, key=lambda entry: entry[1]):
                message = self._typestore(connection).deserialize_cdr(data, connection.msgtype)
                yield Recorded(connection.topic, nanoseconds / 1e9, message)

    def _typestore(self, connection: Connection) -> Typestore:
        """By the bag's own definition of this type if it has one. Types that nobody asks for cannot get in the way."""
        kind = connection.msgtype
        if kind not in self._typestores:
            if connection.msgdef.format == MessageDefinitionFormat.MSG and connection.msgdef.data:
                store = get_typestore(Stores.EMPTY)
                store.register(get_types_from_msg(connection.msgdef.data, kind))
            else:
                store = get_typestore(Stores.ROS2_JAZZY)
                # Humble's sqlite3 bags hold no definitions, and rosbags knows only the core messages.
                for name, fields in DEFINITIONS.items():
                    if name.partition("/")[0] == kind.partition("/")[0]:
                        store.register(get_types_from_msg(fields, name))
            if kind not in store.fielddefs:
                raise InputError(f"{self.path}: holds no definition of {kind}, the type of {connection.topic}")
            self._typestores[kind] = store
        return self._typestores[kind]


def _parts(path: Path) -> list[Path]:
    """What to open: the folder if it has its metadata, and otherwise each file."""
    if not path.exists():
        raise InputError(f"{path}: cannot be read: No such file or directory")
    if path.name == "metadata.yaml":
        return [path.parent]
    if (path / "metadata.yaml").is_file() or (path.is_file() and path.suffix in _STORAGE_SUFFIXES):
        return [path]
    if path.suffix == ".bag" and path.is_file():
        raise InputError(f"{path}: a ROS 1 bag; convert it with `rosbags-convert --src {path.name} --dst FOLDER`")
    files = sorted(file for suffix in _STORAGE_SUFFIXES for file in path.glob(f"*{suffix}"))
    if not files:
        raise InputError(f"{path}: not a bag, which is an .mcap or .db3 file or a folder of them")
    log.warning(f"{path}: has no metadata.yaml, as when recording was cut short; reading its {len(files)} file(s)")
    return files


@contextlib.contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    # A damaged bag fails in sqlite, a decompressor, YAML or the decoder, each with exceptions of its own.
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(
            f"{path}: cannot be read as a bag: {cause} (`ros2 bag reindex` or `mcap recover` may repair it)"
        ) from None
