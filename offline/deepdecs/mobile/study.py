"""A mobile robot's study: its `crowd`, and its `world`, whose keys `deepdecs_ros.mobile.world` explains."""

import cmath
import contextlib
import dataclasses
import math
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from deepdecs.io.maps import image_of
from deepdecs.mobile.recordings.finding import find_recordings
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.study.fields import File, FileSection, Number, Positive, Section, ensure, listed
from deepdecs.study.schema import Study
from deepdecs_ros.errors import InputError, suggest
from deepdecs_ros.mobile.footprint import MAX_RADIUS, Footprint
from deepdecs_ros.mobile.world import Sensor, World
from deepdecs_ros.sim.everyday import HABITS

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


class CrowdConfig(FileSection):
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
    hidden_traffic: Annotated[int, Field(ge=1, le=10)] = 1

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        ensure((self.file is None) != (self.made_up is None), "give either a `file` or `made_up`")
        ensure(self.sensor_pose is None or len(self.sensor_pose) in (3, 6), "`sensor_pose` takes 3 or 6 numbers")
        try:
            options = self.options
        except InputError as error:
            raise ValueError(str(error)) from None
        ensure(self.file or options == TrackOptions(), "a synthetic crowd takes no options for reading a file")
        return self

    @property
    def options(self) -> TrackOptions:
        given = self.model_dump(exclude={"file", "made_up", "hidden_traffic"})
        frozen: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value for key, value in given.items()
        }
        return TrackOptions(**frozen)


MAX_LOOKS_PER_LEG = 2000
REQUIRED_MOTION = ("latency", "deceleration")
WHY_MOTION = "assuming no latency and instant brakes understates contacts several times"
#: Unless the study says otherwise, a mobile robot slows down to this share of the asked speed, and to at most
#: these m/s. Behind a walker who is slower than that, it has to stop and start.
_SLOW_SHARE, _SLOW_SPEED = 0.3, 0.3
_SHORTEST_SIDE = 0.01
_SHARPEST_CORNER = math.radians(170)
#: A mobile robot looks this often within its stopping distance, but not more than once in this many metres.
_LOOKS_WHILE_STOPPING, _METRES_BETWEEN_LOOKS, _LONGEST_LOOK = 3.5, 0.1, 0.3
#: After it has stopped, it should stand clear of people for this long.
_STANDING_SECONDS = 1.8
_Metres = Annotated[Number, Field(ge=0, le=1000)]
_Point = tuple[Number, Number]
_Corners = tuple[_Point, ...]
_Offset = Annotated[Number, Field(ge=-MAX_RADIUS, le=MAX_RADIUS)]
_Acceleration = Annotated[Number, Field(ge=0.01, le=1e9)]


def _corners(given: Any) -> list[list[float]]:
    """From a list of pairs, or Nav2's text for one."""
    try:
        with contextlib.suppress(TypeError, ValueError):  # which the footprint then explains
            given = given if isinstance(given, str) else [[float(one) for one in pair] for pair in given]
        return [[corner.real, corner.imag] for corner in Footprint.polygon(given).corners] if given else []
    except InputError as error:
        raise ValueError(str(error)) from None


class SensorConfig(Section):
    range: Annotated[Positive, Field(le=1000)] = Sensor.range
    noise: Annotated[Number, Field(ge=0, le=2)] = Sensor.noise
    dropouts: Annotated[Number, Field(ge=0, lt=1)] = Sensor.dropouts
    rate: Annotated[Positive, Field(le=100)] = Sensor.rate
    ids: bool = Sensor.ids
    field_of_view: Annotated[Number, Field(ge=10, le=360)] | None = None
    occlusion: bool | None = None
    dropout_time: Annotated[Positive, Field(le=60)] | None = None
    scan: Annotated[Number, Field(ge=0.25, le=20)] | None = None
    no_return: Literal["inf", "zero", "nan", "absent"] | None = None
    mounts: Annotated[tuple[tuple[_Offset, _Offset, Number], ...], Field(max_length=8)] = ()


class RouteConfig(Section):
    start: _Point = Field(alias="from")
    end: _Point = Field(alias="to")
    via: Annotated[list[_Point], Field(max_length=100)] = Field(default_factory=list)
    speed: Positive | None = None

    @model_validator(mode="after")
    def _can_be_driven(self) -> Self:
        sides = [complex(*after) - complex(*before) for before, after in pairwise([self.start, *self.via, self.end])]
        ensure(min(map(abs, sides)) >= _SHORTEST_SIDE, "a route must end somewhere else than it starts, at each step")
        turns = [abs(cmath.phase(leaving / entering)) for entering, leaving in pairwise(sides)]
        ensure(max(turns, default=0) <= _SHARPEST_CORNER, "via: the route turns back on itself; make it two routes")
        return self


class WorldConfig(Section):
    speed: Annotated[Positive, Field(le=30)]
    radius: _Metres | None = None
    footprint: Annotated[_Corners, BeforeValidator(_corners)] = ()
    agent_radius: _Metres
    leg: Positive | None = None
    latency: Annotated[Number, Field(ge=0, le=3)]
    acceleration: _Acceleration | None = None
    deceleration: _Acceleration
    slow: Annotated[Positive, Field(lt=1)] | None = None
    look: Annotated[Number, Field(ge=0.05, le=10)] | None = None
    horizon: Annotated[Positive, Field(le=30)] | None = None
    patience: Annotated[Positive, Field(le=3600)] = World.patience
    sensor: SensorConfig = SensorConfig()
    map: File | None = None
    building: Annotated[int, Field(ge=0)] | None = None
    routes: list[RouteConfig] = Field(default_factory=list)
    everyday: dict[str, Annotated[Number, Field(ge=0, le=50)]] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _has_motion(cls, given: Any) -> Any:
        missing = [key for key in REQUIRED_MOTION if isinstance(given, dict) and key not in given]
        misspelt = missing and set(given) - set(cls.model_fields)  # that is reported with the nearest key
        ensure(misspelt or not missing, f"needs {' and '.join(missing)}: {WHY_MOTION}")
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ensure(self.leg or self.routes, "give the length of a `leg`, or `routes`")
        ensure((self.radius is None) == bool(self.footprint), "give either a `radius` or a `footprint`")
        ensure(self.map is None or self.building is None, "give either a `map` or a `building`")
        has_walls = self.map or self.building is not None
        ensure(not (has_walls and self.everyday), "everyday: those people would walk through the walls")
        ensure(self.sensor.scan or not self.sensor.mounts, "sensor.mounts: they are for lidars, so give `scan` too")
        for name in self.everyday:
            ensure(name in HABITS, f"everyday: nobody is '{name}'{suggest(name, HABITS)}")
        world = self.settings
        ensure(
            0 < world.reach < self.sensor.range,
            f"radius and agent_radius must add up to more than 0, and less than the sensor's {self.sensor.range:g} m",
        )
        ensure(world.look * self.sensor.rate > 0.99, "the sensor's rate is too low to give a frame for each look")
        ensure(world.horizon >= world.look, "the horizon must reach to the next look at least")
        ensure(max(world.route_speeds, default=0) <= self.speed, "a route's speed may not be above the robot's `speed`")
        looks = max(world.leg_lengths) / min([self.speed, *world.route_speeds]) / world.look
        ensure(looks <= MAX_LOOKS_PER_LEG, f"a leg takes {looks:,.0f} looks, past the limit of {MAX_LOOKS_PER_LEG:,}")
        _check_stopping(world)
        return self

    @property
    def settings(self) -> World:
        """With the defaults that follow from the robot's speed and brakes. `Crowd.world` adds the walls."""
        has_vias, has_speeds = (any(getattr(route, key) for route in self.routes) for key in ("via", "speed"))
        world = World(
            self.speed,
            Footprint.polygon(self.footprint).circumscribed_radius if self.radius is None else self.radius,
            self.agent_radius,
            self.leg or 0.0,
            patience=self.patience,
            sensor=Sensor(**self.sensor.model_dump(exclude_none=True)),
            routes=tuple((*route.start, *route.end) for route in self.routes),
            latency=self.latency,
            acceleration=self.acceleration,
            deceleration=self.deceleration,
            slow=self.slow or round(min(_SLOW_SHARE, _SLOW_SPEED / self.speed), 3),
            vias=tuple(tuple(route.via) for route in self.routes) if has_vias else (),
            route_speeds=tuple(route.speed or self.speed for route in self.routes) if has_speeds else (),
            everyday=tuple(self.everyday.items()),
            footprint=self.footprint,
        )
        metres = max(world.stopping_distance / _LOOKS_WHILE_STOPPING, _METRES_BETWEEN_LOOKS)
        frames = max(math.floor(min(metres / self.speed, _LONGEST_LOOK) * self.sensor.rate + 1e-6), 1)
        return dataclasses.replace(
            world,
            leg=self.leg or max(world.leg_lengths),
            look=self.look or frames / self.sensor.rate,
            horizon=self.horizon or round(world.stopping_seconds + _STANDING_SECONDS, 6),
        )


def _check_stopping(world: World) -> None:
    """Someone who stands at the edge of the sensor's range may be seen just after a look."""
    reacting, room = world.latency + world.look, world.sensor.range - world.reach
    needed = world.stopping_distance + world.speed * world.look
    if needed > room:
        braking = world.deceleration or math.inf
        fastest = braking * (math.sqrt(reacting**2 + 2 * room / braking) - reacting)
        raise ValueError(
            f"at a speed of {world.speed:g} m/s the robot needs {needed:.3g} m to stop, and a sensor.range of "
            f"{world.sensor.range:g} m leaves {room:.3g} m; it could stop from {math.floor(100 * fastest) / 100:g} m/s"
        )
    least = world.stopping_seconds + world.look
    ensure(world.horizon >= least, f"the horizon must be at least the {least:.3g} s that looking and stopping take")


class RiskConfig(Section):
    """How risks are weighed, where the requirements do not decide. docs/study.md explains each key."""

    price: Annotated[Positive, Field(le=1)] = 0.04
    span: Annotated[Number, Field(ge=1.5, le=100)] = 12.0
    not_at_fault: Annotated[Number, Field(ge=0, lt=1)] = 0.15
    clearance: Annotated[Positive, Field(le=5)] = 0.2


class MobileStudy(Study):
    world: WorldConfig
    crowd: CrowdConfig
    risk: RiskConfig = RiskConfig()

    @model_validator(mode="before")
    @classmethod
    def _needs_no_migration(cls, given: Any) -> Any:
        world, classes = given.get("world"), given.get("classes")
        ensure(
            "crowd" in given or set(given) - set(cls.model_fields),
            "world: needs a `crowd`: a recording, or `made_up: true`",
        )
        ensure(
            not (isinstance(world, dict) and isinstance(classes, list) and len(classes) == 2),
            "world: this is a format 2 study, whose robot stops at once. Convert it with "
            "`deepdecs migrate STUDY DIR --latency S --deceleration M/S²`",
        )
        return given

    def input_files(self) -> dict[str, Path]:
        recordings = self.crowd.file or []
        named = {f"crowd {n}" if len(recordings) > 1 else "crowd": one for n, one in enumerate(recordings, 1)}
        if self.world.map:
            named |= {"map": self.world.map, "map image": image_of(self.world.map)}
        return super().input_files() | named
