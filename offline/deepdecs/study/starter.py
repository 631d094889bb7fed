"""`deepdecs init`: a working study to change into one's own."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from deepdecs.cli.registry import WORLDS
from deepdecs.mobile.recordings.finding import Given, as_paths
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs_ros.atomic import write_atomically
from deepdecs_ros.bundle.kind import resolve
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.installation import share_directory

SORTER, CROWD, BRAKING = "sorter", "crowd", "braking"
#: A robot of which any of these is given is not ideal.
MOTION_AND_VIEW = ("latency", "acceleration", "deceleration", "field_of_view", "occlusion", "dropout_time", "scan")
_BEAMS_A_DEGREE = 2


class Start(NamedTuple):
    """What the user told `init`. A world's starter makes of it the files that differ from the shipped example's."""

    folder: Path
    robot: Mapping[str, float]  # the facts that were given, by their key under `world` or its `sensor`
    routes: Sequence[Sequence[float]]
    tracks: list[Path]  # files, folders or patterns
    reading: TrackOptions

    @property
    def is_for_a_robot(self) -> bool:
        return bool(self.tracks or self.robot or self.routes)

    @property
    def is_ideal(self) -> bool:
        """Whether nothing is said of motion and view, and no route bends."""
        return not (set(self.robot) & set(MOTION_AND_VIEW) or any(len(route) > 4 for route in self.routes))


def init(
    folder: Path | str,
    *,
    example: str | None = None,
    tracks: Given | None = None,
    reading: TrackOptions | None = None,
    speed: float | None = None,
    radius: float | None = None,
    agent_radius: float | None = None,
    leg: float | None = None,
    routes: Sequence[Sequence[float]] = (),
    latency: float | None = None,
    acceleration: float | None = None,
    deceleration: float | None = None,
    sensor_range: float | None = None,
    sensor_rate: float | None = None,
    field_of_view: float | None = None,
    occlusion: bool = False,
    noise: float | None = None,
    dropouts: float | None = None,
    dropout_time: float | None = None,
    scan: bool = False,
    drive: Path | str | None = None,
    drive_topics: Sequence[str] = (),
) -> list[Path]:
    """Write a study into `folder`, and return its files. Nothing is ever overwritten.

    With `tracks` or any fact of the robot it is a crowd study, and otherwise the sorter, unless `example` names one.
    Each of `routes` is the x and y of its start, of any points in between, and of its end.
    `drive` is a bag of the robot's `cmd_vel` and odometry, which gives the facts of its motion that are not given.
    """
    facts = {"speed": speed, "radius": radius, "agent_radius": agent_radius, "leg": leg}
    facts |= {"latency": latency, "acceleration": acceleration, "deceleration": deceleration}
    facts |= {
        "range": sensor_range,
        "rate": sensor_rate,
        "field_of_view": field_of_view,
        "occlusion": occlusion or None,
    }
    facts |= {
        "noise": noise,
        "dropouts": dropouts,
        "dropout_time": dropout_time,
        "scan": scan * _BEAMS_A_DEGREE or None,
    }
    robot = {key: value for key, value in facts.items() if value is not None}
    if drive:
        robot = resolve("deepdecs.mobile.motion_fit:measured_robot")(Path(drive), drive_topics, robot)
    elif drive_topics:
        raise InputError("--drive-topics needs --drive")
    start = Start(Path(folder), robot, routes, as_paths(tracks), reading or TrackOptions())
    example = example or (SORTER if not start.is_for_a_robot else CROWD if start.is_ideal else BRAKING)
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
