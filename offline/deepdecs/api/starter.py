"""Writing a study: a new one to start from, or a format 2 study in today's form."""

import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from deepdecs.feedback import log
from deepdecs.io.nav2 import Nav2Parameters
from deepdecs.mobile.migration import migrated_study
from deepdecs.mobile.recordings.finding import Given, as_paths
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.starter import Start, study_files
from deepdecs.mobile.study import REQUIRED_MOTION, WHY_MOTION
from deepdecs.study.examples import SORTER, example_files, write_study
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.mobile.footprint import Footprint

_MOBILE = "braking"
_BEAMS_A_DEGREE = 2
#: In m/s². A Nav2 limit above half of g stands for "no limit", and says nothing of the brakes.
_HARDEST_BRAKING = 5.0


def init(
    folder: Path | str,
    *,
    example: str | None = None,
    tracks: Given | None = None,
    reading: TrackOptions | None = None,
    speed: float | None = None,
    radius: float | None = None,
    footprint: str | Sequence[Sequence[float]] | None = None,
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
    mounts: Sequence[Sequence[float]] = (),
    map: Path | str | None = None,
    drive: Path | str | None = None,
    drive_topics: Sequence[str] = (),
    nav2: Path | str | None = None,
) -> list[Path]:
    """Write a study into `folder`, and return its files. Nothing is ever overwritten.

    With `tracks` or any fact of the robot it is a mobile robot's study, and otherwise the sorter or `example`.
    Each of `routes` is the x and y of its start, of any points in between, and of its end.
    `footprint` is a polygon in place of `radius`. Each of `mounts` is a lidar's x, y and yaw. Walls come from a
    `map`, or else from a recording's scans. With `scan` and neither of those nor routes, a building is generated.
    `drive` is a bag of the robot's `cmd_vel` and odometry, which gives the facts of its motion that are not given.
    With `scan` and no `tracks`, its scans give those of the lidar.
    `nav2` is its Nav2 parameter file, which gives the size, speed and accelerations that are still missing.
    """
    facts: dict[str, Any] = {"speed": speed, "radius": radius, "agent_radius": agent_radius, "leg": leg}
    facts |= {"latency": latency, "acceleration": acceleration, "deceleration": deceleration}
    facts |= {"range": sensor_range, "rate": sensor_rate, "noise": noise, "dropouts": dropouts}
    facts |= _view(field_of_view, occlusion, dropout_time, scan)
    with naming("--footprint"):
        facts |= {"footprint": None if footprint is None else _corners(Footprint.polygon(footprint))}
    facts |= {"mounts": [list(mount) for mount in mounts] or None, "map": Path(map) if map else None}
    example = _MOBILE if example == "crowd" else example
    if not (tracks or routes or drive or drive_topics or nav2 or any(value is not None for value in facts.values())):
        return write_study(Path(folder), example_files(example or SORTER))
    files = example_files(example or _MOBILE)
    if example not in (None, _MOBILE):
        raise InputError(f"a recording and a robot's speed and size are for the example '{_MOBILE}', not '{example}'")
    if nav2:
        parameters = Nav2Parameters(Path(nav2))
        facts |= _from_nav2(parameters, facts, is_motion_measured=bool(drive))
        files = files | {"gate.yaml": _gate_parameters(parameters).encode()}
    reading = reading or TrackOptions()
    if scan and drive and not tracks:
        facts |= _from_scans(Path(drive), facts, reading)
    start = Start(Path(folder), _robot(facts, drive, drive_topics), routes, as_paths(tracks), reading)
    return write_study(Path(folder), files | study_files(files["study.yaml"].decode(), start))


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
    Given a bundle, it writes one with the safe action in the rows that the model never visits.
    """
    if zipfile.is_zipfile(study):
        return write_study(Path(folder), {"controller.bundle": _migrated_bundle(Path(study))})
    facts = {"latency": latency, "acceleration": acceleration, "deceleration": deceleration}
    robot = _robot(facts | _view(field_of_view, occlusion, dropout_time, scan), drive, drive_topics)
    files = example_files(_MOBILE)
    text = migrated_study(Path(study), files["study.yaml"].decode(), Path(folder), robot)
    return write_study(Path(folder), files | {"study.yaml": text.encode()})


def _migrated_bundle(path: Path) -> bytes:
    from deepdecs.pipeline.bundling import with_safe_unvisited_rows  # Storm is slow to import
    from deepdecs_ros.bundle.contents import Bundle

    bundle = Bundle.load(path)
    with naming(path):
        if bundle.world:
            raise InputError("a mobile robot's bundle needs no conversion")
        migrated = with_safe_unvisited_rows(bundle)
    log.info(f"{len(migrated.policy.unvisited)} unvisited row(s) hold the safe action")
    return migrated.to_bytes()


def _corners(footprint: Footprint) -> list[list[float]]:
    return [[corner.real, corner.imag] for corner in footprint.corners]


def _view(degrees: float | None, occlusion: bool, dropout_time: float | None, scan: bool) -> dict[str, float | None]:
    beams = _BEAMS_A_DEGREE if scan else None
    return {"field_of_view": degrees, "occlusion": occlusion or None, "dropout_time": dropout_time, "scan": beams}


def _from_nav2(parameters: Nav2Parameters, given: Mapping[str, object], *, is_motion_measured: bool) -> dict[str, Any]:
    """The facts that are not given, and that no drive will show."""
    path, found = parameters.path, dict[str, Any]()
    if given["radius"] is None and given["footprint"] is None:
        if not (footprint := parameters.footprint()):
            raise InputError(f"{path}: no costmap has a `footprint` or a `robot_radius`; give --radius or --footprint")
        found |= {"footprint": _corners(footprint)} if footprint.corners else {"radius": footprint.radius}
    if given["speed"] is None:
        if not (speed := parameters.speed()):
            raise InputError(f"{path}: neither the controller nor a velocity smoother gives a top speed; give --speed")
        found["speed"] = speed
    for key, read in (("acceleration", parameters.acceleration), ("deceleration", parameters.deceleration)):
        if given[key] is None and not is_motion_measured and (limit := read()):
            found[key] = limit
    if (deceleration := found.get("deceleration", 0)) > _HARDEST_BRAKING:
        raise InputError(
            f"{path}: no robot brakes at its limit of {deceleration:g} m/s²; give --drive or --deceleration"
        )
    log.info(f"{path}: " + (", ".join(f"{key} {value}" for key, value in found.items()) or "the flags override it"))
    if deceleration:
        log.warning(
            f"{path}: {deceleration:g} m/s² limits Nav2's commands, and the gate will count on the robot braking that "
            "hard; measure it with --drive before the gate drives"
        )
    for setting in parameters.closed_loops():
        log.warning(f"{path}: Nav2 will follow the gate's slowing, and lose more time than predicted; set {setting}")
    return found


def _from_scans(bag: Path, given: Mapping[str, object], reading: TrackOptions) -> dict[str, Any]:
    """The lidar's facts that are not given. `--scan` itself gives no number."""
    from deepdecs.mobile.recordings.from_scans import lidar_facts  # SciPy's filters are slow to import

    found = {key: value for key, value in lidar_facts(bag, reading).items() if key == "scan" or given.get(key) is None}
    listed = ", ".join(f"{key} {value}" for key, value in found.items())
    log.info(f"{bag}: " + (f"its lidar gives {listed}" if found else "holds no scans, so check the study's `sensor`"))
    return found


def _gate_parameters(parameters: Nav2Parameters) -> str:
    if (is_stamped := parameters.is_stamped()) is None:
        log.info(
            f"{parameters.path}: no `enable_stamped_cmd_vel`, so gate.yaml is for Twist; from Kilted on, change it"
        )
    value = str(bool(is_stamped)).lower()
    return (
        "# For deploy.launch.py's params_file. Nav2 sends TwistStamped where `enable_stamped_cmd_vel` is true,\n"
        "# which is its default from Kilted on.\n"
        f"/**/gate:\n  ros__parameters:\n    stamped_input: {value}\n    stamped_output: {value}\n"
    )


def _robot(facts: Mapping[str, Any], drive: Path | str | None, topics: Sequence[str]) -> dict[str, Any]:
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
