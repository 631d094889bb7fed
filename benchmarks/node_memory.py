"""Memory over an hour's messages, in which each holds two people whose ids were never seen before."""

from collections.abc import Iterator
from pathlib import Path

from visualization_msgs.msg import MarkerArray

from benchmarks.deployment import by_turns, demo_bundle, deployed
from benchmarks.detector import PARAMETERS, Detector
from benchmarks.workbench import Figure
from deepdecs_ros.bundle.contents import Bundle

_WARMING_MESSAGES, _MESSAGES = 1000, 36_000
_FLAT = 1.02


def growth_of(bundle: Bundle, folder: Path, count: int) -> Figure:
    assert bundle.world
    megabytes = []
    with deployed(by_turns(bundle, ids=True), folder, *PARAMETERS) as processes:
        detector = Detector(bundle.world)
        for left in (_WARMING_MESSAGES, count):
            while left:
                left -= detector.frame(MarkerArray, 2, new_ids=True) is not None
            megabytes.append(sum(process.memory_info().rss for process in processes.values()) / 1e6)
    first, last = megabytes
    measured = f"{first:.1f} to {last:.1f} MB resident, {last / first:.3f} ×"
    return Figure(f"runtime and gate, over {count:,} messages", measured, f"{_FLAT} ×", last / first < _FLAT)


def growth(folder: Path) -> Iterator[Figure]:
    yield growth_of(demo_bundle(), folder, _MESSAGES)


BENCHMARKS = (growth,)
