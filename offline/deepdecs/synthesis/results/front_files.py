"""The files that a search leaves in its output folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from deepdecs.feedback import log
from deepdecs.synthesis.results.front import INTERRUPTED, Front, SearchInterrupted
from deepdecs_ros.atomic import to_json, write_atomically

CHECKPOINT = "search.checkpoint"
PARTIAL = "front.partial.csv"
FRONT_FILES = ("front.csv", "front.json", PARTIAL, CHECKPOINT)


def front_files(front: Front) -> dict[str, str]:
    return {"front.csv": front.csv(), "front.json": to_json(front.pack())}


def save_front(folder: Path, front: Front) -> None:
    for name, content in front_files(front).items():
        write_atomically(folder / name, content)


@contextlib.contextmanager
def keeping_partial_front(folder: Path | None) -> Iterator[None]:
    """After Ctrl-C the front so far is written, but never over that of a search that finished."""
    try:
        yield
    except SearchInterrupted as interruption:
        if folder:
            summary = folder / "front.json"
            unfinished = summary.is_file() and f'"method": "{INTERRUPTED}"' in summary.read_text(encoding="utf-8")
            target = folder / ("front.csv" if unfinished or not (folder / "front.csv").exists() else PARTIAL)
            if target.name == PARTIAL:
                write_atomically(target, interruption.front.csv())
            else:
                save_front(folder, interruption.front)
            log.warning(f"{target} has the {len(interruption.front)} points so far; run the command again to resume")
        raise
    if folder:
        (folder / PARTIAL).unlink(missing_ok=True)
