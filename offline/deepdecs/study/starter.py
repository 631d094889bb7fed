"""`deepdecs init`: a working study to change into one's own."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from deepdecs.files.tracks.options import TrackOptions
from deepdecs.worlds.registry import WORLDS
from deepdecs_ros.atomic import write_atomically
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.installation import share_directory
from deepdecs_ros.worlds.interface import resolve

SORTER, CROWD = "sorter", "crowd"


class Start(NamedTuple):
    """What the user told `init`. A world's starter makes of it the files that differ from the shipped example's."""

    folder: Path
    robot: Mapping[str, float]  # the facts that were given, by their key under `world`
    routes: Sequence[Sequence[float]]
    tracks: Path | None
    reading: TrackOptions

    @property
    def is_for_a_robot(self) -> bool:
        return bool(self.tracks or self.robot or self.routes)


def init(
    folder: Path | str,
    *,
    example: str | None = None,
    tracks: Path | str | None = None,
    reading: TrackOptions | None = None,
    speed: float | None = None,
    radius: float | None = None,
    agent_radius: float | None = None,
    leg: float | None = None,
    routes: Sequence[Sequence[float]] = (),
) -> list[Path]:
    """Write a study into `folder`, and return its files. Nothing is ever overwritten.

    With `tracks` or any fact of the robot it is a crowd study, and otherwise the sorter, unless `example` names one.
    Each of `routes` is from x, from y, to x and to y.
    """
    facts = {"speed": speed, "radius": radius, "agent_radius": agent_radius, "leg": leg}
    robot = {key: value for key, value in facts.items() if value is not None}
    start = Start(Path(folder), robot, routes, Path(tracks) if tracks else None, reading or TrackOptions())
    example = example or (CROWD if start.is_for_a_robot else SORTER)
    examples = {study.parent.name: study.parent for study in (share_directory() / "config").glob("*/study.yaml")}
    if example not in examples:
        raise InputError(f"there is no example '{example}'{suggest(example, examples)}")
    shipped = {path.name: path.read_bytes() for path in sorted(examples[example].iterdir())}
    starter_files = resolve(WORLDS.get(example, WORLDS["generic"]).starter)
    files = shipped | starter_files(example, shipped, start)
    paths = [Path(folder) / name for name in files]
    for path in filter(Path.exists, paths):
        raise InputError(f"{path}: exists already; choose an empty folder")
    for path, content in zip(paths, files.values(), strict=True):
        write_atomically(path, content)
    return paths
