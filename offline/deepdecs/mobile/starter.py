"""The shipped mobile robot study, rewritten for a user's robot and recording. Its comments are kept."""

import dataclasses
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml
from pydantic import ValidationError

from deepdecs.feedback import log
from deepdecs.mobile.crowd import route_notes
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.recordings.recording import Recording, read_recording
from deepdecs.mobile.study import SensorPlan, WorldPlan
from deepdecs_ros.errors import InputError, naming
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.blocks import split
from deepdecs_ros.sim.site import Site

ROBOT_KEYS = ("speed", "radius", "agent_radius", "leg")
_MOTION_AND_VIEW = ("latency", "acceleration", "deceleration", "field_of_view", "occlusion", "dropout_time", "scan")
_LOOKS_THROUGH_NODES = 800
_FLAGS = {"routes": "route", "range": "sensor-range", "rate": "sensor-rate"}
#: Counting costs about the same for each look and for each person seen at one. This many take some seconds.
_SIGHTINGS = 2_400_000
#: The tracker works on every frame, so a person costs it as much as this many looks at nobody.
_PERSON_COST = 2.5


class Start(NamedTuple):
    """What the user told `init`."""

    folder: Path
    robot: Mapping[str, float]  # by their key under `world` or its `sensor`
    routes: Sequence[Sequence[float]]
    tracks: list[Path]  # files, folders or patterns
    reading: TrackOptions


def site_study(template: str, start: Start) -> str:
    """The recording is read now, so that a fault in it shows at once."""
    folder, robot, routes, tracks, reading = start
    if tracks and (missing := [key for key in ROBOT_KEYS if key not in robot and not (routes and key == "leg")]):
        flags = ", ".join(f"--{key.replace('_', '-')}" for key in missing)
        raise InputError(f"a prediction holds for one robot only, so give {flags} too")
    text = _with_routes(_with_robot(template, start), routes)
    world = _world(text)
    recording = read_recording(tracks, reading) if tracks else None
    if recording and (lidar := _lidar_of(recording, start)):
        text = _with_routes(_with_robot(template, start._replace(robot={**robot, **lidar})), routes)
        with naming(f"{recording.place}: with its lidar"):
            world = _world(text)
    if min(world.leg_lengths) < world.speed * world.look:
        log.warning(f"a leg of {min(world.leg_lengths):g} m is over before the robot looks again; lengths are metres")
    if routes and "leg" in robot:
        log.warning("--leg is not used, because the legs are the routes")
    looks = math.ceil(world.leg_seconds / world.look)
    text = _replaced(text, r"(?<=extra_time: )4(?=\})", f"{world.leg_seconds:.6g}")
    text = _replaced(text, r"(?<=^  legs: )\d+", str(max(_LOOKS_THROUGH_NODES // looks, 10)))
    if not recording:
        return text

    people = _checked(recording, world)
    text = _with_sizes(text, looks, present=(people.last - people.first).sum() / people.watch.seconds)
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


def _with_robot(text: str, start: Start) -> str:
    """The example's motion and view are another robot's, so none of them is kept."""
    text = re.sub(rf"^( +)({'|'.join(_MOTION_AND_VIEW)}):", r"\1# \2:", text, flags=re.MULTILINE)
    for key, value in start.robot.items():
        indent = "    " if key in SensorPlan.model_fields else "  "
        (comment,) = re.findall(rf"^{indent}(?:# )?{key}: \S+ *(.*)", text, re.MULTILINE)
        written = str(value).lower() if isinstance(value, bool | str) else format(value, ".12g")
        setting = f"{indent}{key}: {written}"
        text = _replaced(text, rf"^{indent}(# )?{key}: .*", f"{setting:29} {comment}".rstrip())
    return text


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


def _world(text: str) -> World:
    try:
        return WorldPlan.model_validate(yaml.load(text, yaml.BaseLoader)["world"]).settings
    except ValidationError as error:
        first = error.errors()[0]
        keys = [str(key) for key in first["loc"] if key != "sensor"][:1]
        flag = "".join(f"--{_FLAGS.get(key, key).replace('_', '-')}: " for key in keys)
        raise InputError(flag + first["msg"].removeprefix("Value error, ")) from None


def _with_sizes(text: str, looks: int, *, present: float) -> str:
    """As many legs as take about the same time on any site. `present` is the mean number of people."""
    samples = int(np.clip(round(_SIGHTINGS / looks / (1 + _PERSON_COST * present), -3), 3000, 200_000))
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
