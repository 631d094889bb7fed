"""Shadow mode on bags."""

import dataclasses
import math
from pathlib import Path

from deepdecs.feedback import log
from deepdecs.io.files import locked, refuse_to_overwrite
from deepdecs.mobile.recordings.finding import Given
from deepdecs.mobile.recordings.options import IN_A_REPLAY, TrackOptions
from deepdecs.mobile.shadow.page import render
from deepdecs.mobile.shadow.results import ShadowResults, find_bags, replay
from deepdecs_ros.atomic import to_json, write_atomically
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.gate import Limits
from deepdecs_ros.errors import InputError

PAGE, FIGURES = "shadow.html", "shadow.json"


def shadow(
    bundle: Bundle | Path | str,
    bags: Given,
    *,
    out: Path | str | None = None,
    reading: TrackOptions | None = None,
    commands: str | None = None,
    no_return: str | None = None,
    command_timeout: float = Limits.command_timeout,
    max_turn_rate: float = Limits.max_turn_rate,
    seed: int = 0,
) -> ShadowResults:
    """Run the deployed decision code over recorded drives, without ROS. `out` gets shadow.html and shadow.json.

    `commands` is the topic of the planner's commands. The next three are the nodes' parameters of those names.
    """
    name = "the bundle" if isinstance(bundle, Bundle) else bundle
    bundle, reading = bundle if isinstance(bundle, Bundle) else Bundle.load(bundle), reading or TrackOptions()
    if bundle.world is None:
        raise InputError(f"{name}: shadow mode needs the bundle of a mobile robot among people")
    if bundle.world.is_ideal:
        raise InputError(f"{name}: is of format 2; upgrade its study with `deepdecs migrate`, and run that")
    for unused in reading.given(
        *(field.name for field in dataclasses.fields(reading) if field.name not in IN_A_REPLAY)
    ):
        raise InputError(f"a replay reads a bag as the nodes would, and takes no --{unused}")
    if not (0 < command_timeout < math.inf and 0 < max_turn_rate < math.inf):
        raise InputError("--command-timeout and --max-turn-rate must be numbers above 0")
    paths, limits = find_bags(bags), Limits(command_timeout=command_timeout, max_turn_rate=max_turn_rate)
    refuse_to_overwrite([Path(out) / PAGE] if out else [], paths)
    with locked(out):
        drives = [replay(bundle, path, reading, commands, no_return or "", limits, seed) for path in paths]
        results = ShadowResults(bundle, drives)
        if out:
            write_atomically(Path(out) / PAGE, render(results))
            write_atomically(Path(out) / FIGURES, to_json(results.figures()))
            log.info(f"Wrote {Path(out) / PAGE}")
    return results
