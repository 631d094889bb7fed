"""The options of the commands that read a recording."""

from pathlib import Path
from typing import Annotated

import typer

from deepdecs.files.tracks.options import TrackOptions
from deepdecs_ros.errors import InputError

Tracks = Annotated[Path | None, typer.Option(metavar="FILE", help="Recorded people: a table, or a rosbag2 folder.")]
Rate = Annotated[float | None, typer.Option(metavar="N", help="Frames a second, if the recording counts frames.")]
Unit = Annotated[float | None, typer.Option(metavar="METRES", help="One unit of the recording's x and y.")]
Columns = Annotated[str | None, typer.Option(metavar="TIME,ID,X,Y", help="The recording's columns: names or numbers.")]
Dates = Annotated[str | None, typer.Option(metavar="ORDER", help="day_first or month_first, for dates like 01/02.")]
Topic = Annotated[str | None, typer.Option(metavar="NAME", help="The bag's topic of detections.")]
Frame = Annotated[str | None, typer.Option(metavar="NAME", help="A frame of the bag that does not move.")]
Odom = Annotated[str | None, typer.Option(metavar="TOPIC", help="The bag's odometry of the robot.")]
SensorPose = Annotated[
    str | None, typer.Option(metavar="X,Y,YAW", help="The sensor on the robot, for a bag with no tf.")
]


def track_options(
    tracks: Path | None,
    rate: float | None,
    unit: float | None,
    columns: str | None,
    dates: str | None,
    topic: str | None,
    frame: str | None,
    odom: str | None,
    sensor_pose: str | None,
) -> TrackOptions:
    if dates not in (None, "day_first", "month_first"):
        raise InputError(f"--dates {dates}: expected day_first or month_first")
    pose = numbers("--sensor-pose", sensor_pose, "0.2,0,1.57") if sensor_pose else None
    names = tuple(name.strip() for name in columns.split(",")) if columns else None
    options = TrackOptions(rate, unit, names, dates, topic, frame, odom, pose)
    if not tracks and options != TrackOptions():
        raise InputError("the options for reading a recording need --tracks")
    return options


def numbers(flag: str, text: str, example: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError(f"{flag} {text}: expected numbers, as in {example}") from None
