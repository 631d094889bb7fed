"""A bag's topics and messages."""

import contextlib
import heapq
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.interfaces import Connection, ConnectionExtRosbag1, MessageDefinitionFormat
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from deepdecs.feedback import log
from deepdecs.io.bags.bag_files import storage_files
from deepdecs.io.bags.compression import plain_message
from deepdecs.io.bags.storage import Storage, open_storage
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.mobile.sources import DEFINITIONS


class Recorded(NamedTuple):
    topic: str
    time: float  # when the recorder received it, in seconds
    message: Any  # has the fields of the ROS message


def stamp_seconds(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec * 1e-9)


@contextlib.contextmanager
def open_bag(path: Path) -> Iterator["Bag"]:
    """A bag's folder, its metadata.yaml, or one of its files. Of several files, those that can be read."""
    with contextlib.ExitStack() as stack:
        readers, faults = [], []
        for file in storage_files(path):
            try:
                with _naming_damage(file):
                    readers.append(open_storage(file, stack))
            except InputError as error:
                faults.append(error)
        if not readers:
            raise faults[0]
        for fault in faults:
            log.warning(f"{fault}; it is left out")
        yield Bag(path, readers)


class Bag:
    """`topics` gives the type, such as `nav_msgs/msg/Odometry`, of each topic that has messages."""

    def __init__(self, path: Path, readers: list[Storage]) -> None:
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
                yield Recorded(connection.topic, nanoseconds / 1e9, self._decoded(connection, data))

    def _decoded(self, connection: Connection, data: bytes) -> Any:
        store = self._typestore(connection)
        if isinstance(connection.ext, ConnectionExtRosbag1):
            return store.deserialize_ros1(data, connection.msgtype)
        return store.deserialize_cdr(plain_message(data), connection.msgtype)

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


@contextlib.contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    # A damaged bag fails in sqlite, a decompressor, YAML or the decoder, each with exceptions of its own.
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        tool = "`rosbag reindex`" if ".bag" in path.suffixes else "`mcap recover` or sqlite3's `.recover`"
        raise InputError(f"{path}: cannot be read as a bag: {cause} ({tool} may repair it)") from None
