"""The options of the commands that read a recording."""

import functools
import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any

import typer

from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs_ros.errors import InputError

Tracks = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE...", help="Recorded people: tables or bags, a folder of them, or a pattern."),
]


def _flag(kind: Any, metavar: str, help_text: str) -> Any:
    return Annotated[kind | None, typer.Option(metavar=metavar, help=help_text)]


#: A flag for each field of `TrackOptions`.
_FLAGS = {
    "rate": _flag(float, "N", "Frames a second, if the recording counts frames."),
    "unit": _flag(float, "METRES", "One unit of the recording's x and y."),
    "columns": _flag(str, "TIME,ID,X,Y", "The recording's columns, by name or number; a fifth is the class."),
    "dates": _flag(str, "ORDER", "day_first or month_first, for dates like 01/02."),
    "topic": _flag(str, "NAME", "The bag's topic of detections or scans."),
    "frame": _flag(str, "NAME", "A frame of the bag that does not move."),
    "odom": _flag(str, "TOPIC", "The bag's odometry of the robot."),
    "sensor_pose": _flag(str, "X,Y,YAW", "The sensor on the robot, for a bag with no tf."),
    "classes": _flag(str, "NAME,...", "The recording's classes that count as people."),
    "min_score": _flag(float, "SCORE", "Leave out a bag's detections with a lower score."),
    "hours": _flag(str, "08:00-17:30,...", "The working hours; other times are left out."),
    "timezone": _flag(str, "AREA/CITY", "The site's zone, for times that count from 1970."),
}
_LISTS = ("columns", "classes", "hours")


def with_reading_flags(command: Callable[..., None], names: Collection[str] = tuple(_FLAGS)) -> Callable[..., None]:
    """Puts the flags in the place of the command's parameter `reading`."""

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        reading = _options({name: arguments.pop(name, None) for name in _FLAGS})
        if not arguments.get("tracks", True) and reading != TrackOptions():
            raise InputError("the options for reading a recording need --tracks")
        command(**arguments, reading=reading)

    own = [one for one in inspect.signature(command).parameters.values() if one.name != "reading"]
    keyword = inspect.Parameter.KEYWORD_ONLY
    flags = [inspect.Parameter(name, keyword, default=None, annotation=_FLAGS[name]) for name in names]
    with_flags.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    with_flags.__annotations__ = {one.name: one.annotation for one in (*own, *flags)}
    return with_flags


def _options(flags: dict[str, Any]) -> TrackOptions:
    if flags["dates"] not in (None, "day_first", "month_first"):
        raise InputError(f"--dates {flags['dates']}: expected day_first or month_first")
    lists = {name: tuple(word.strip() for word in flags[name].split(",")) if flags[name] else None for name in _LISTS}
    pose = numbers("--sensor-pose", flags["sensor_pose"], "0.2,0,1.57") if flags["sensor_pose"] else None
    return TrackOptions(**{**flags, **lists, "sensor_pose": pose})


def numbers(flag: str, text: str, example: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError(f"{flag} {text}: expected numbers, as in {example}") from None
