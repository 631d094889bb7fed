"""Where the people come from: a recording of the site, or a made-up crowd."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from deepdecs.mobile.recordings.finding import find_recordings
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.study.sections.fields import File, FileSection, Number, Positive, Section, ensure, listed
from deepdecs_ros.errors import InputError

if TYPE_CHECKING:
    from deepdecs_ros.sim.walkers import CrowdSettings

_Share = Annotated[Number, Field(ge=0, le=1)]
_Side = Annotated[Number, Field(ge=2, le=200)]


def _split_at_commas(value: Any) -> Any:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def _found(given: list[Path]) -> list[Path]:
    """Folders and patterns become their recordings now, so that a day which is added makes the stages run again."""
    try:
        return find_recordings(given)
    except InputError as error:
        raise ValueError(str(error)) from None


class MadeUp(Section):
    """The fields of `CrowdSettings`, which says what they mean."""

    width: _Side = 12.0
    depth: _Side = 10.0
    duration: Annotated[Number, Field(ge=10, le=1e6)] = 7200.0
    arrivals: Positive = 22.0
    speed: Annotated[Number, Field(ge=0.1, le=5)] = 1.2
    speed_spread: Annotated[Number, Field(ge=0)] = 0.25
    turns: Annotated[Number, Field(ge=0, le=20)] = 1.0
    pauses: _Share = 0.3
    pause_time: Annotated[Number, Field(gt=0, le=600)] = 5.0
    groups: _Share = 0.25

    @model_validator(mode="before")
    @classmethod
    def _all_defaults(cls, value: Any) -> Any:
        """`made_up: true` takes every default."""
        return {} if str(value).lower() in ("true", "yes") else value

    @property
    def settings(self) -> "CrowdSettings":
        from deepdecs_ros.sim.walkers import CrowdSettings  # needs Box2D, which a recording does not

        return CrowdSettings(**self.model_dump())


class CrowdPlan(FileSection):
    """Either `file` with the options of `TrackOptions`, or `made_up`."""

    file: Annotated[list[File], BeforeValidator(listed), Field(min_length=1), AfterValidator(_found)] | None = None
    rate: Positive | None = None
    unit: Positive | None = None
    columns: Annotated[list[str], BeforeValidator(_split_at_commas), Field(min_length=3)] | None = None
    dates: Literal["day_first", "month_first"] | None = None
    topic: str | None = None
    frame: str | None = None
    odom: str | None = None
    sensor_pose: Annotated[list[Number], BeforeValidator(_split_at_commas)] | None = None
    classes: Annotated[list[str], BeforeValidator(_split_at_commas)] | None = None
    min_score: _Share | None = None
    hours: Annotated[list[str], BeforeValidator(_split_at_commas)] | None = None
    timezone: str | None = None
    made_up: MadeUp | None = None

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        ensure((self.file is None) != (self.made_up is None), "give either a `file` or `made_up`")
        ensure(self.sensor_pose is None or len(self.sensor_pose) in (3, 6), "`sensor_pose` takes 3 or 6 numbers")
        try:
            options = self.options
        except InputError as error:
            raise ValueError(str(error)) from None
        ensure(self.file or options == TrackOptions(), "a made-up crowd takes no options for reading a file")
        return self

    @property
    def options(self) -> TrackOptions:
        given = self.model_dump(exclude={"file", "made_up"})
        frozen: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value for key, value in given.items()
        }
        return TrackOptions(**frozen)
