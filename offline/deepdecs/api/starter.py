"""Writing a study: a new one to start from, or a format 2 study in today's form."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from deepdecs.mobile.migration import migrated_study
from deepdecs.mobile.recordings.finding import Given, as_paths
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.starter import Start, site_study
from deepdecs.mobile.study import REQUIRED_MOTION, WHY_MOTION
from deepdecs.study.examples import SORTER, example_files, write_study
from deepdecs_ros.errors import InputError

_MOBILE = "braking"
_BEAMS_A_DEGREE = 2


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

    With `tracks` or any fact of the robot it is a mobile robot's study, and otherwise the sorter or `example`.
    Each of `routes` is the x and y of its start, of any points in between, and of its end.
    `drive` is a bag of the robot's `cmd_vel` and odometry, which gives the facts of its motion that are not given.
    """
    facts = {"speed": speed, "radius": radius, "agent_radius": agent_radius, "leg": leg}
    facts |= {"latency": latency, "acceleration": acceleration, "deceleration": deceleration}
    facts |= {"range": sensor_range, "rate": sensor_rate, "noise": noise, "dropouts": dropouts}
    facts |= _view(field_of_view, occlusion, dropout_time, scan)
    example = _MOBILE if example == "crowd" else example
    if not (tracks or routes or drive or drive_topics or any(value is not None for value in facts.values())):
        return write_study(Path(folder), example_files(example or SORTER))
    files = example_files(example or _MOBILE)
    if example not in (None, _MOBILE):
        raise InputError(f"a recording and a robot's speed and size are for the example '{_MOBILE}', not '{example}'")
    start = Start(Path(folder), _robot(facts, drive, drive_topics), routes, as_paths(tracks), reading or TrackOptions())
    return write_study(Path(folder), files | {"study.yaml": site_study(files["study.yaml"].decode(), start).encode()})


def migrate(
    study: Path | str,
    folder: Path | str,
    *,
    latency: float | None = None,
    acceleration: float | None = None,
    deceleration: float | None = None,
    field_of_view: float | None = None,
    occlusion: bool = False,
    dropout_time: float | None = None,
    scan: bool = False,
    drive: Path | str | None = None,
    drive_topics: Sequence[str] = (),
) -> list[Path]:
    """Convert a format 2 study into a new one in `folder`, and return its files. The options are those of `init`.

    What could not be carried over is logged, and listed at the top of the new study.
    """
    facts = {"latency": latency, "acceleration": acceleration, "deceleration": deceleration}
    robot = _robot(facts | _view(field_of_view, occlusion, dropout_time, scan), drive, drive_topics)
    files = example_files(_MOBILE)
    text = migrated_study(Path(study), files["study.yaml"].decode(), Path(folder), robot)
    return write_study(Path(folder), files | {"study.yaml": text.encode()})


def _view(degrees: float | None, occlusion: bool, dropout_time: float | None, scan: bool) -> dict[str, float | None]:
    beams = _BEAMS_A_DEGREE if scan else None
    return {"field_of_view": degrees, "occlusion": occlusion or None, "dropout_time": dropout_time, "scan": beams}


def _robot(facts: Mapping[str, float | None], drive: Path | str | None, topics: Sequence[str]) -> dict[str, float]:
    """The facts that were given, and the motion that `drive` shows."""
    robot = {key: value for key, value in facts.items() if value is not None}
    if drive:
        from deepdecs.mobile.motion_fit import measured_robot  # SciPy's optimiser is slow to import

        return measured_robot(Path(drive), topics, robot)
    if topics:
        raise InputError("--drive-topics needs --drive")
    if missing := [f"--{key}" for key in REQUIRED_MOTION if key not in robot]:
        raise InputError(f"give {' and '.join(missing)}, or --drive with a bag to measure them from: {WHY_MOTION}")
    return robot
