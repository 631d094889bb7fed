"""The shipped mobile robot study, rewritten for a user's robot and recording. Its comments are kept."""

import dataclasses
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from pydantic import ValidationError

from deepdecs.feedback import log
from deepdecs.io.maps import map_files
from deepdecs.mobile.crowd import route_notes
from deepdecs.mobile.floor_plan import between_walls, walls_of
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.recordings.recording import Recording, read_recording
from deepdecs.mobile.rollouts import sees_walls
from deepdecs.mobile.study import SensorConfig, WorldConfig
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.mobile.motion import mean_seconds_alone
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.blocks import split
from deepdecs_ros.sim.site import Site

ROBOT_KEYS = ("speed", "radius", "agent_radius", "leg")
_MOTION_AND_VIEW = ("latency", "acceleration", "deceleration", "field_of_view", "occlusion", "dropout_time", "scan")
_FLAGS = {"routes": "route", "mounts": "mount", "range": "sensor-range", "rate": "sensor-rate"}
#: Counting costs about the same for each look and for each person seen at one. This many take some seconds.
_SIGHTINGS = 2_400_000
#: The tracker works on every frame, so a person costs it as much as this many looks at nobody.
_PERSON_COST = 2.5
#: Between walls nearly every beam of a lidar returns, and a run of this many takes some seconds.
_BEAMS = 110_000_000
#: The defaults of a study with walls and a synthetic crowd.
_INDOORS, _RANGE_NOISE, _PRESENT_INDOORS = {"agent_radius": 0.25, "leg": 10}, 0.01, 6.0
#: Its traffic is unknown. So its blind corners are taken to be busy, and no table is too bold to slow for them.
_UNKNOWN_TRAFFIC = {
    r"^(?=  made_up: )": "  hidden_traffic: 4           # blind corners are taken to be this many times as busy\n",
    r"^# risk: .*": "risk: {price: 0.02, span: 2}  # the range of tables; see docs/crowd.md",
    r"(?<=as bad as )\d+": "150",
    r"(?<=weights: \{at_fault: )\d+": "150",
    r"^name: .*": "name: A synthetic crowd indoors",
}
_MAP_NAME = "map"
_ADDED_KEYS = {
    "footprint": "the corners, in the robot's frame",
    "mounts": "each lidar's x, y and yaw",
    "map": "the walls, as a Nav2 map in the crowd's frame",
    "building": "the seed of a generated building; without it, an open hall",
}


class Start(NamedTuple):
    """What the user told `init`."""

    folder: Path
    robot: Mapping[str, Any]  # by their key under `world` or its `sensor`
    routes: Sequence[Sequence[float]]
    tracks: list[Path]  # files, folders or patterns
    reading: TrackOptions


def study_files(template: str, start: Start, *, walls: bool = True) -> dict[str, bytes]:
    """study.yaml, and the map of a recording's scans. Recording and map are read now, so that a fault shows at once.

    Without `walls`, none are generated or mapped.
    """
    folder, robot, routes, tracks, reading = start
    given = {*robot, *["leg"] * bool(routes), *["radius"] * ("footprint" in robot)}
    if tracks and (missing := [key for key in ROBOT_KEYS if key not in given]):
        flags = ", ".join(f"--{key.replace('_', '-')}" for key in missing)
        raise InputError(f"a prediction holds for one robot only, so give {flags} too")
    if "radius" in robot and "footprint" in robot:
        raise InputError("give either --radius or --footprint")
    if walls and "scan" in robot and not (tracks or routes or "map" in robot):
        robot = {**robot, "building": 0}
    if not tracks and ("map" in robot or "building" in robot):
        robot = {**_INDOORS, **({"noise": _RANGE_NOISE} if "scan" in robot else {}), **robot}
    text = _with_routes(_with_robot(template, folder, robot), routes)
    plan = _plan(text, folder)
    files: dict[str, bytes] = {}
    recording = read_recording(tracks, reading) if tracks else None
    if recording and (lidar := _lidar_of(recording, start)):
        robot = {**robot, **lidar}
        text = _with_routes(_with_robot(template, folder, robot), routes)
        with naming(f"{recording.place}: with its lidar"):
            plan = _plan(text, folder)
    world = plan.settings
    if found := walls_of(plan.model_copy(update={"map": robot.get("map")})):
        with naming(robot.get("map", "the generated building")):
            world = between_walls(world, found, recording.tracks if recording else None)
    elif walls and recording and recording.scans and world.sensor.scan and (mapped := _mapped(recording, world)):
        world, files = mapped
        text = _with_robot_key(text, "map", _yaml(f"{_MAP_NAME}.yaml"))
    if min(world.leg_lengths) < world.speed * world.look:
        log.warning(f"a leg of {min(world.leg_lengths):g} m is over before the robot looks again; lengths are metres")
    if routes and "leg" in start.robot:
        log.warning("--leg is not used, because the legs are the routes")
    seconds = mean_seconds_alone(world) if world.walls else world.leg_seconds
    looks = math.ceil(seconds / world.look)
    text = _replaced(text, r"(?<=extra_time: )4(?=\})", f"{seconds:.6g}")
    if sees_walls(world):  # its few samples fill fewer situations
        text = _replaced(text, r"(?<=grades: )\d+", "3")
        text = _replaced(text, r"(?<=time_limit: )\d+", "60")  # enough for the extra time; contacts take an hour
    if world.walls:  # in a corridor there is nowhere to yield, so a slower robot is walked into more often
        line = '"any_contact_share"}<=1.3 [F "done"] # it cannot step aside, and nobody steps round it'
        text = _replaced(text, r'"any_contact_share"\}<=1 .*', line)
    if recording:
        people = _checked(recording, world)
        text = _with_sizes(text, world, looks, present=(people.last - people.first).sum() / people.watch.seconds)
        text = _with_recording(text, start)
    elif world.walls:
        text = _with_sizes(text, world, looks, present=_PRESENT_INDOORS)
        for pattern, replacement in _UNKNOWN_TRAFFIC.items():
            text = _replaced(text, pattern, replacement)
    return {"study.yaml": text.encode(), **files}


def _mapped(recording: Recording, world: World) -> tuple[World, dict[str, bytes]] | None:
    """The world with the walls that its scans show, and their map's files."""
    from deepdecs.mobile.occupancy import grid_of_scans, walls_of_grid  # Shapely is slow to import

    try:
        grid = grid_of_scans(recording.scans, world.sensor.range)
        return between_walls(world, walls_of_grid(grid), recording.tracks), map_files(grid, _MAP_NAME)
    except InputError as error:
        log.warning(f"{recording.place}: the study has no walls unless you give --map. By the scans, {error}")
        return None


def _with_recording(text: str, start: Start) -> str:
    folder, _, _, tracks, reading = start
    name = tracks[0].stem if len(tracks) == 1 and tracks[0].exists() else folder.resolve().name
    text = _replaced(text, r"^name: .*", f"name: {_yaml(name)}")
    files = [_from(folder, path) for path in tracks]
    options = {"file": files if len(files) > 1 else files[0], **dataclasses.asdict(reading)}
    lines = [f"  {key}: {_yaml(value)}" for key, value in options.items() if value is not None]
    return _replaced(text, r"^  made_up: .*", "\n".join(lines))


def _lidar_of(recording: Recording, start: Start) -> dict[str, float]:
    """What a bag of scans says of the robot's lidar, where no flag says otherwise. `--scan` itself gives no number."""
    if "scan" not in recording.sensor:
        return {}
    if "scan" not in start.robot:
        log.warning(f"{recording.place}: holds scans, but this robot has a people detector; if it has not, add --scan")
        return {}
    lidar = {key: value for key, value in recording.sensor.items() if key == "scan" or key not in start.robot}
    log.info(f"{recording.place}: its lidar gives " + ", ".join(f"{key} {value}" for key, value in lidar.items()))
    return lidar


def _with_robot(text: str, folder: Path, robot: Mapping[str, Any]) -> str:
    """The example's motion and view are another robot's, so none of them is kept."""
    text = re.sub(rf"^( +)({'|'.join(_MOTION_AND_VIEW)}):", r"\1# \2:", text, flags=re.MULTILINE)
    for key, value in robot.items():
        if key in _ADDED_KEYS:
            text = _with_robot_key(text, key, _yaml(_from(folder, value) if key == "map" else value))
            continue
        indent = "    " if key in SensorConfig.model_fields else "  "
        (comment,) = re.findall(rf"^{indent}(?:# )?{key}: \S+ *(.*)", text, re.MULTILINE)
        written = str(value).lower() if isinstance(value, bool | str) else format(value, ".12g")
        setting = f"{indent}{key}: {written}"
        text = _replaced(text, rf"^{indent}(# )?{key}: .*", f"{setting:29} {comment}".rstrip())
    return text


def _with_robot_key(text: str, key: str, value: str) -> str:
    """For a key that the example lacks. A footprint takes the radius's place."""
    indent, before = ("    ", "range") if key == "mounts" else ("  ", "radius" if key == "footprint" else "sensor")
    line = f"{f'{indent}{key}: {value}':29} # {_ADDED_KEYS[key]}\n"
    if key == "footprint":
        return _replaced(text, r"^  radius: .*\n", line)
    return _replaced(text, rf"^(?={indent}{before}:)", line)


def _with_routes(text: str, routes: Sequence[Sequence[float]]) -> str:
    if not routes:
        return text
    if any(len(route) < 4 or len(route) % 2 for route in routes):
        raise InputError("--route: expected four numbers, as in 1,5,9,5, and two more for each point in between")
    lines = []
    for route in routes:
        first, *between, last = np.reshape(np.array(route, dtype=float), (-1, 2)).tolist()
        via = f"via: {_yaml(between)}, " if between else ""
        lines.append(f"    - {{from: {_yaml(first)}, {via}to: {_yaml(last)}}}\n")
    return _replaced(text, r"^  leg: .*\n  # routes:.*\n  #   - .*\n", f"  routes:\n{''.join(lines)}")


def _plan(text: str, folder: Path) -> WorldConfig:
    try:
        return WorldConfig.model_validate(yaml.load(text, yaml.BaseLoader)["world"], context={"folder": folder})
    except ValidationError as error:
        first = error.errors()[0]
        keys = [str(key) for key in first["loc"] if key != "sensor"][:1]
        flag = "".join(f"--{_FLAGS.get(key, key).replace('_', '-')}: " for key in keys)
        raise InputError(flag + first["msg"].removeprefix("Value error, ")) from None


def _with_sizes(text: str, world: World, looks: int, *, present: float) -> str:
    """As many legs as take about the same time on any site. `present` is the mean number of people."""
    cost = 1 + _PERSON_COST * present
    samples = int(np.clip(round(_SIGHTINGS / looks / cost, -3), 3000, 200_000))
    if world.sensor.scan and sees_walls(world):
        beams = world.sensor.scan * world.sensor.field_of_view * world.frames_per_look
        samples = int(np.clip(round(_BEAMS / looks / beams, -2), 500, samples))
    text = _replaced(text, r"(?<=^  validation_legs: )\d+", str(samples // 2))
    return _replaced(text, r"(?<=^  samples: )\d+", str(samples))


def _checked(recording: Recording, world: World) -> Tracks:
    people = recording.tracks
    with naming(recording.place):
        Site.for_fitting(world, people, split(people, world, np.random.default_rng(0))["train"], [0]).legs(1)
        for note in route_notes(world, people, refuse=True):
            log.warning(note)
    return people


def _from(folder: Path, path: Path) -> str:
    """A path that was given as relative stays so, which lets the two be moved together."""
    return (path if path.is_absolute() else Path(os.path.relpath(path.resolve(), folder.resolve()))).as_posix()


def _yaml(value: object) -> str:
    """JSON is YAML, and keeps text as text."""
    return json.dumps(value, ensure_ascii=False)


def _replaced(text: str, pattern: str, replacement: str) -> str:
    changed, count = re.subn(pattern, lambda _: replacement, text, count=1, flags=re.MULTILINE)
    assert count, f"the shipped crowd study has no line like {pattern}"
    return changed
