"""Memory of the nodes over a long run, in which each message holds two people whose ids were never seen before."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from visualization_msgs.msg import MarkerArray

from benchmarks.deployment import demo_by_turns, deployed
from benchmarks.detector import PARAMETERS, Detector
from benchmarks.workbench import Figure

_WARMING_MESSAGES = 1000
_FEATURES_MESSAGES, _ALL_MESSAGES = 100_000, 10_000
_MOST_MEGABYTES, _FLAT = 150, 1.02


def _figures(folder: Path, count: int, only: str = "") -> Iterator[Figure]:
    bundle, megabytes = demo_by_turns(), []
    assert bundle.world
    with deployed(bundle, folder, *PARAMETERS, only=only) as processes:
        detector = Detector(bundle.world, features_only=bool(only))
        for left in (_WARMING_MESSAGES, count):
            while left:
                left -= detector.frame(MarkerArray, 2, new_ids=True) is not None
            megabytes.append([process.memory_info().rss / 1e6 for process in processes.values()])
    first, last = np.array(megabytes)  # each (nodes,)
    growth = last / first
    size = f"{last.max():.0f} MB" if only else f"{last.min():.0f} to {last.max():.0f} MB"
    yield Figure(f"memory of {only or 'each node'}", size, f"{_MOST_MEGABYTES} MB", last.max() < _MOST_MEGABYTES)
    most = f"{growth.max():.3f} ×" + ("" if only else f" at most, in {list(processes)[growth.argmax()]}")
    yield Figure(f"its growth over {count:,} messages", most, f"{_FLAT} ×", growth.max() < _FLAT)


def features_node(folder: Path) -> Iterator[Figure]:
    """It tracks people and labels its looks. No other node ever sees an id."""
    return _figures(folder, _FEATURES_MESSAGES, only="features")


def all_nodes(folder: Path) -> Iterator[Figure]:
    return _figures(folder, _ALL_MESSAGES)


BENCHMARKS = (features_node, all_nodes)
