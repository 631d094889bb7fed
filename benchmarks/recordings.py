"""Recordings of real people, and the same people ten times over, one stretch after another."""

import csv
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from benchmarks.datasets import crowd_csv
from benchmarks.workbench import Cost, Figure, command
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.recordings.recording import read_recording
from deepdecs_ros.arrays import Array

_COPIES, _MOST_GROWTH = 10, 13
_POSES = "geometry_msgs/msg/PoseArray"
_WORLD = ("--speed", 1, "--radius", 0.3, "--agent-radius", 0.3, "--leg", 4, "--latency", 0.2, "--deceleration", 1)


def repeated_crowd(name: str, copies: int) -> Array:
    """Rows of time, id, x and y. Each copy follows the one before, and has its own ids."""
    rows = np.loadtxt(crowd_csv(name), delimiter=",", skiprows=1)
    shift = np.array([np.ceil(rows[:, 0].max()) + 10, rows[:, 1].max() + 1, 0, 0])
    return np.vstack([rows + copy * shift for copy in range(copies)])


def write_table(path: Path, rows: Array) -> Path:
    np.savetxt(path, rows, ("%.3f", "%d", "%.3f", "%.3f"), ",", header="time,id,x,y", comments="")
    return path


def _write_bag(path: Path, rows: Array, storage: StoragePlugin) -> Path:
    """As poses, which have no ids, so that reading has to tell people apart too."""
    store = get_typestore(Stores.ROS2_JAZZY)
    make = {name.rpartition("/")[2]: kind for name, kind in store.types.items() if name.startswith(("geo", "bui"))}
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    with Writer(path, version=9, storage_plugin=storage) as writer:
        connection = writer.add_connection("/people/poses", _POSES, typestore=store)
        for frame in np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1):
            stamp = round(frame[0, 0] * 1e9)
            header = store.types["std_msgs/msg/Header"](make["Time"](*divmod(stamp, 10**9)), "map")
            poses = [make["Pose"](make["Point"](x, y, 0.0), make["Quaternion"](0, 0, 0, 1)) for x, y in frame[:, 2:]]
            writer.write(connection, stamp, store.serialize_cdr(make["PoseArray"](header, poses), _POSES))
    return path


def _reading(path: Path) -> Cost:
    """Without the interpreter and its imports. Tracing memory slows Python down, so the file is read twice."""
    began = time.process_time()
    read_recording(path, TrackOptions())
    seconds = time.process_time() - began
    tracemalloc.start()
    read_recording(path, TrackOptions())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return Cost(seconds, peak / 1e6, "")


def _growth(work: str, small: Cost, large: Cost) -> Figure:
    slower, larger = large.seconds / small.seconds, large.megabytes / small.megabytes
    sizes = " to ".join(f"{cost.seconds:.2f} s, {cost.megabytes:.1f} MB" for cost in (small, large))
    target = f"{_COPIES} × (at most {_MOST_GROWTH})"
    return Figure(work, f"{sizes}: {slower:.1f} ×, {larger:.1f} ×", target, max(slower, larger) <= _MOST_GROWTH)


def tables(folder: Path) -> Iterator[Figure]:
    paths = [write_table(folder / f"{copies}.csv", repeated_crowd("forum.csv", copies)) for copies in (1, _COPIES)]
    small, large = map(_reading, paths)
    yield _growth("reading `forum.csv`, and ten times it", small, large)
    began = time.process_time()
    with paths[1].open(encoding="utf-8") as stream:
        next(stream)
        samples = len([list(map(float, row)) for row in csv.reader(stream)])
    ratio = large.seconds / (time.process_time() - began)
    yield Figure(f"the same {samples:,} rows by `csv.reader` and `float` alone", f"ours takes {ratio:.1f} × as long")


def bags(folder: Path) -> Iterator[Figure]:
    for storage in (StoragePlugin.MCAP, StoragePlugin.SQLITE3):
        sizes = (1, _COPIES)
        paths = [_write_bag(folder / f"{storage.name}{n}", repeated_crowd("eth.csv", n), storage) for n in sizes]
        read_recording(paths[0], TrackOptions())  # the first bag pays for imports
        yield _growth(f"reading `eth.csv` as a bag in {storage.name.lower()}, and ten times it", *map(_reading, paths))


def whole_commands(folder: Path) -> Iterator[Figure]:
    """`dataset` reads the recording, splits it, senses the train part and labels it."""
    costs = []
    for copies in (1, _COPIES):
        tracks, site = write_table(folder / f"{copies}.csv", repeated_crowd("forum.csv", copies)), folder / str(copies)
        command("init", site, "--tracks", tracks, *_WORLD)
        costs.append(command("dataset", site / "study.yaml", "--out", site / "out"))
    yield _growth("`dataset` on `forum.csv`, and on ten times it", *costs)


BENCHMARKS = (tables, bags, whole_commands)
