"""The shipped crowd study, rewritten for a user's robot and recording. Its comments are kept."""

import dataclasses
import json
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from deepdecs.feedback import log
from deepdecs.files.tracks.options import TrackOptions
from deepdecs.files.tracks.reader import read_tracks
from deepdecs.study.sections.world import WorldPlan
from deepdecs.study.starter import Start
from deepdecs_ros.errors import InputError
from deepdecs_ros.people.tracks import Tracks
from deepdecs_ros.robot.world import World
from deepdecs_ros.worlds.crowd.blocks import split
from deepdecs_ros.worlds.crowd.legs import Area, draw_legs

ROBOT_KEYS = ("speed", "radius", "agent_radius", "leg")
#: Counting costs about the same for each look and for each person seen at one. This much takes some seconds.
_SIGHTINGS = 1_200_000
_LOOKS_THROUGH_NODES = 800


def starter_files(example: str, shipped: dict[str, bytes], start: Start) -> dict[str, str]:
    return {"study.yaml": _site_study(shipped["study.yaml"].decode(), start)} if start.is_for_a_robot else {}


def _site_study(template: str, start: Start) -> str:
    """The recording is read now, so that a fault in it shows at once."""
    folder, robot, routes, tracks, reading = start
    if tracks and (missing := [key for key in ROBOT_KEYS if key not in robot and not (routes and key == "leg")]):
        flags = ", ".join(f"--{key.replace('_', '-')}" for key in missing)
        raise InputError(f"a prediction holds for one robot only, so give {flags} too")
    text = template
    for key, value in robot.items():
        text = _replaced(text, rf"^  {key}: .*", f"  {key}: {value:.12g}")
    world = _world(text, routes)
    _warn_of_slips(world)
    if routes and "leg" in robot:
        log.warning("--leg is not used, because the legs are the routes")
    if routes:
        listed = "".join(f"    - {{from: {_yaml(route[:2])}, to: {_yaml(route[2:])}}}\n" for route in world.routes)
        text = _replaced(text, r"^  leg: .*\n  # routes:.*\n  #   - .*\n", f"  routes:\n{listed}")
    looks = math.ceil(world.leg_seconds / world.look)
    text = _replaced(text, r"(?<=extra_time: )4(?=\})", f"{world.leg_seconds:.6g}")
    text = _replaced(text, r"(?<=^  legs: )\d+", str(max(_LOOKS_THROUGH_NODES // looks, 10)))
    if not tracks:
        return text

    people = _checked(tracks, reading, world)
    present = (people.last - people.first).sum() / np.ptp(people.times)
    samples = int(np.clip(round(_SIGHTINGS / looks / (1 + present), -3), 2000, 200_000))
    text = _replaced(text, r"(?<=^  samples: )\d+", str(samples))
    text = _replaced(text, r"^name: .*", f"name: {_yaml(tracks.stem)}")
    options = {"file": _from(folder, tracks), **dataclasses.asdict(reading)}
    lines = [f"  {key}: {_yaml(value)}" for key, value in options.items() if value is not None]
    return _replaced(text, r"^  made_up: .*", "\n".join(lines))


def _world(text: str, routes: Sequence[Sequence[float]]) -> World:
    settings = {key: re.findall(rf"^  {key}: (\S+)", text, re.MULTILINE)[0] for key in ROBOT_KEYS}
    if any(len(route) != 4 for route in routes):
        raise InputError("--route: expected four numbers, as in 1,5,9,5")
    settings["routes"] = [{"from": route[:2], "to": route[2:]} for route in routes]
    try:
        return WorldPlan.model_validate(settings).settings
    except ValidationError as error:
        first = error.errors()[0]
        flag = "".join(f"--{str(key).replace('_', '-')}: " for key in first["loc"][:1]).replace("routes", "route")
        raise InputError(flag + first["msg"].removeprefix("Value error, ")) from None


def _warn_of_slips(world: World) -> None:
    """Such as a speed in km/h, or a leg in kilometres."""
    if world.speed * world.horizon + world.reach > world.sensor.range:
        log.warning(
            f"at {world.speed:g} m/s the robot outruns its sensor's {world.sensor.range:g} m: "
            "check --speed, or raise world.sensor.range"
        )
    if min(world.leg_lengths) < world.speed * world.look:
        log.warning(f"a leg of {min(world.leg_lengths):g} m is over before the robot looks again; lengths are metres")


def _checked(tracks: Path, reading: TrackOptions, world: World) -> Tracks:
    people = read_tracks(tracks, reading)
    try:
        parts = split(people, world, np.random.default_rng(0))
        draw_legs(world, Area.of(people), parts["train"].blocks, 1, [0])
    except InputError as error:
        raise InputError(f"{tracks}: {error}") from None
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
