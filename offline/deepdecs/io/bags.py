"""Reading the messages of a ROS 2 or ROS 1 bag, with no ROS installed. The user's files are never written to."""

import contextlib
import heapq
import re
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import yaml
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Connection, ConnectionExtRosbag1, MessageDefinitionFormat
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from deepdecs.feedback import log
from deepdecs.io import bag_recovery
from deepdecs.io.bag_recovery import MCAP_MAGIC, TruncatedMcap, TruncatedRosbag, decompressed, plain_message
from deepdecs.io.files import in_natural_order
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.mobile.sources import DEFINITIONS

METADATA = "metadata.yaml"
_STORAGE = re.compile(r"(?P<bag>.+?)(_\d+)?\.((mcap|db3)(\.zstd?)?|bag(\.active)?)")


def is_bag(path: Path) -> bool:
    """Whether the path looks like a bag, readable or not."""
    return path.is_dir() or path.name == METADATA or bag_name(path) is not None


def bag_name(file: Path) -> str | None:
    """What the files of one split bag have in common: `walk` for walk_2.mcap. None for any other kind of file."""
    found = _STORAGE.fullmatch(file.name)
    return found["bag"] if found and not file.name.startswith(".") else None


def storage_files(path: Path) -> list[Path]:
    """The storage files, given a bag's folder, metadata.yaml or one file. Warns of missing or skipped ones."""
    if not path.exists():
        raise InputError(f"{path}: cannot be read: No such file or directory")
    if path.is_file() and path.name != METADATA:
        return [path]
    folder = path if path.is_dir() else path.parent
    files = in_natural_order(file for file in folder.iterdir() if bag_name(file) and file.is_file())
    # A recorder that stops while it compresses leaves the whole file beside a part of its compressed copy.
    files = [file for file in files if file.with_suffix("") not in files]
    if not files:
        raise InputError(f"{path}: not a bag, which is an .mcap, .db3 or .bag file or a folder of them")
    listed = _listed_files(folder / METADATA)
    if listed is None:
        if not files[0].name.endswith(".bag"):
            lack = f"its {METADATA} cannot be read" if (folder / METADATA).exists() else f"has no {METADATA}"
            log.warning(f"{path}: {lack}, as when recording was cut short; reading its {len(files)} file(s)")
        return files
    own = [file for file in files if bag_name(file) in map(bag_name, listed)]
    if not own:  # they were renamed
        return files
    if others := [file.name for file in files if file not in own]:
        log.warning(f"{path}: left out {', '.join(others)}, which its {METADATA} does not list")
    if lost := sorted({_uncompressed(file) for file in listed} - {_uncompressed(file) for file in own}):
        log.warning(f"{path}: lacks {', '.join(lost)}, which its {METADATA} lists; reading the rest")
    return own


def _listed_files(metadata: Path) -> list[Path] | None:
    try:
        information = yaml.safe_load(metadata.read_bytes())["rosbag2_bagfile_information"]
        return [Path(name) for name in information["relative_file_paths"]]
    except (OSError, yaml.YAMLError, KeyError, TypeError, ValueError):
        return None


def _uncompressed(file: Path) -> str:
    return re.sub(r"\.zstd?$", "", file.name)


class Storage(Protocol):
    @property
    def connections(self) -> list[Connection]: ...

    def messages(self, connections: Collection[Connection]) -> Iterator[tuple[Connection, int, bytes]]:
        """Each message, with its receive time in nanoseconds."""


def open_storage(file: Path, stack: contextlib.ExitStack) -> Storage:
    """Opens one storage file, warning of lost data. A temporary copy lasts as long as `stack`."""

    def scratch() -> Path:
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="deepdecs-")))

    plain = _decompressed(file, scratch()) if file.suffix in (".zstd", ".zst") else file
    storage: Storage
    if plain.suffix == ".mcap":
        is_complete = _has_footer(plain)
        storage = stack.enter_context(rosbag2.Reader(plain)) if is_complete else TruncatedMcap(plain)
    elif plain.suffix == ".db3":
        is_complete, journals = True, bag_recovery.journals(plain)
        # rosbags puts the path into a URI as it is.
        if journals or bag_recovery.is_truncated(plain) or re.search("[?#%]", str(plain)):
            plain, is_complete = bag_recovery.repaired_copy(plain, scratch())
        storage = stack.enter_context(rosbag2.Reader(plain))
        if journals:
            log.warning(f"{file}: was not closed; read a copy of it, together with {journals[0].name}")
    else:
        try:
            return stack.enter_context(rosbag1.Reader(plain))
        except rosbag1.ReaderError:
            storage, is_complete = TruncatedRosbag(plain), False
            if not storage.connections:
                raise
    if not is_complete:
        count = sum(connection.msgcount for connection in storage.connections)
        log.warning(f"{file}: was cut short; read the {count:,} message(s) that are whole, and any later ones are lost")
    return storage


def _decompressed(file: Path, folder: Path) -> Path:
    plain = folder / file.stem
    with file.open("rb") as source, plain.open("wb") as target:
        target.writelines(decompressed(source, "zstd"))
    return plain


def _has_footer(mcap: Path) -> bool:
    """A file that does not even begin as MCAP counts as whole, so that rosbags refuses it."""
    with mcap.open("rb") as stream:
        start = stream.read(len(MCAP_MAGIC))
        stream.seek(max(mcap.stat().st_size - len(MCAP_MAGIC), len(MCAP_MAGIC)))
        return start != MCAP_MAGIC or stream.read() == MCAP_MAGIC


class Recorded(NamedTuple):
    topic: str
    time: float  # when the recorder received it, in seconds
    message: Any  # has the fields of the ROS message


def stamp_seconds(stamp: Any) -> float:
    return float(stamp.sec + stamp.nanosec * 1e-9)


@contextlib.contextmanager
def open_bag(path: Path) -> Iterator["Bag"]:
    """Opens a bag's folder, its metadata.yaml or one of its files. Unreadable files of several are skipped."""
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
        """A type store with only this type, from the bag's own definition if it has one."""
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
