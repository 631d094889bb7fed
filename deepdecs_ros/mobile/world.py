"""The robot, its sensor and its legs: all that a prediction for a site assumes about them."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.footprint import Footprint
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.walls import Walls

#: The robot's speed towards someone as a contact begins, in m/s, above which it is at fault, and the contact hard.
AT_FAULT_SPEED, HARD_SPEED = 0.1, 0.5
#: Falling to this speed is a stop.
STOPPED_SPEED = 0.02
#: A contact this soon after a stop still counts as made while driving.
STOPPING_SECONDS = 0.5
#: What format 2 lacks is stored only where it is used, so that a bundle of that format keeps its id.
_SINCE_FORMAT_3 = (
    *("latency", "acceleration", "deceleration", "slow", "vias", "route_speeds", "everyday"),
    *("field_of_view", "occlusion", "dropout_time", "scan"),
)
#: Likewise, these are stored only where they differ from their defaults.
_SINCE_FORMAT_4 = {"footprint": (), "walls": [], "mounts": (), "no_return": "inf"}


@dataclass(frozen=True)
class Sensor:
    range: float = 8.0  # metres
    noise: float = 0.0  # standard deviation of x and of y, or of a lidar's ranges, in metres
    dropouts: float = 0.0  # the share of frames from which a person is missing
    rate: float = 10.0  # frames a second
    ids: bool = False  # the detector says who is who
    field_of_view: float = 360.0  # degrees, about the robot's heading
    occlusion: bool = False  # people hide each other
    dropout_time: float | None = None  # the mean seconds of a spell of misses; None if each frame misses by itself
    scan: float | None = None  # a lidar's beams a degree; None for a people detector
    no_return: str = "inf"  # how the lidar's driver reports an empty beam: inf, zero, nan or absent
    #: Each lidar's (x, y, yaw in radians) in the robot's frame. Without any, there is one at the origin.
    mounts: tuple[tuple[float, float, float], ...] = ()

    def is_out_of_view(self, offsets: Array, slack: float = 0.0) -> Array:
        """Of places in the robot's own frame. So is one that lies less than `slack` metres inside an edge."""
        inside = (math.radians(self.field_of_view / 2) - np.abs(np.angle(offsets))) * np.abs(offsets)
        return np.asarray((inside < slack) & (self.field_of_view < 360))


@dataclass(frozen=True)
class World:
    """Metres and seconds. People are discs, and so is a robot without a `footprint`."""

    speed: float
    radius: float  # with a footprint, that of its circumscribed circle
    agent_radius: float
    leg: float
    look: float = 0.5  # between two decisions
    horizon: float = 1.0  # how far ahead a look's class is judged
    patience: float = 60.0  # a leg is given up after waiting this long in all
    sensor: Sensor = Sensor()
    #: Legs as (from x, from y, to x, to y). Without any, legs of length `leg` lie anywhere on the site.
    routes: tuple[tuple[float, float, float, float], ...] = ()
    latency: float = 0.0  # from a command to the wheels starting to obey it
    acceleration: float | None = None  # None is at once
    deceleration: float | None = None
    #: The share of the asked speed at which the robot slows down. None for a format 2 robot, which only goes or waits.
    slow: float | None = None
    vias: tuple[tuple[tuple[float, float], ...], ...] = ()  # empty, or each route's points in between
    route_speeds: tuple[float, ...] = ()  # empty, or each route's own speed
    #: Synthetic people who are there besides the recorded ones: each habit, with the mean number who have it.
    everyday: tuple[tuple[str, float], ...] = ()
    footprint: tuple[tuple[float, float], ...] = ()  # the corners, in the robot's frame
    walls: Walls = dataclasses.field(default_factory=Walls)

    @cached_property
    def shape(self) -> Footprint:
        return Footprint.polygon(self.footprint) if self.footprint else Footprint(radius=self.radius)

    @property
    def is_ideal(self) -> bool:
        """Whether the robot starts and stops at once, sees all round, and drives straight at one speed."""
        return self.slow is None

    @property
    def reach(self) -> float:
        """The distance between centres at which there is contact."""
        return self.radius + self.agent_radius

    @property
    def stopping_seconds(self) -> float:
        """From the command to stop at full speed, to rest."""
        return self.latency + self.speed / (self.deceleration or math.inf)

    @property
    def stopping_distance(self) -> float:
        return self.speed * (self.latency + self.stopping_seconds) / 2

    @property
    def frames_per_look(self) -> int:
        return max(1, round(self.look * self.sensor.rate))

    @property
    def frame_seconds(self) -> float:
        """The sensor's period, adjusted so that every look falls on a frame."""
        return self.look / self.frames_per_look

    @cached_property
    def paths(self) -> Paths:
        """Of the routes, which there must be."""
        vias = self.vias or [()] * len(self.routes)
        points = [(route[:2], *between, route[2:]) for route, between in zip(self.routes, vias, strict=True)]
        return Paths.through([[complex(*point) for point in route] for route in points])

    @property
    def leg_lengths(self) -> list[float]:
        if self.vias:
            return list(self.paths.lengths.tolist())
        return [math.dist(route[:2], route[2:]) for route in self.routes] or [self.leg]

    @property
    def leg_seconds(self) -> float:
        """The mean time of a leg that is driven at its speed throughout."""
        lengths = self.leg_lengths
        if self.route_speeds:
            return sum(length / speed for length, speed in zip(lengths, self.route_speeds, strict=True)) / len(lengths)
        return sum(lengths) / len(lengths) / self.speed

    def pack(self) -> dict[str, Any]:
        stored: dict[str, Any] = dataclasses.asdict(self) | {"walls": self.walls.pack()}
        for key, default in _SINCE_FORMAT_4.items():
            if (part := stored if key in stored else stored["sensor"])[key] == default:
                del part[key]
        if self.is_ideal:
            for key in _SINCE_FORMAT_3:
                (stored if key in stored else stored["sensor"]).pop(key)
        return stored

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "World":
        settings: dict[str, Any] = {key: _frozen(value) for key, value in stored.items()}
        sensor = Sensor(**{key: _frozen(value) for key, value in stored["sensor"].items()})
        return cls(**{**settings, "sensor": sensor, "walls": Walls.unpack(stored.get("walls", ()))})


#: The robot of the paper's study. The range reaches the corners of the area in which an agent is nearby.
PAPER_WORLD = World(speed=1.0, radius=0.5, agent_radius=0.5, leg=10.0, sensor=Sensor(range=15.0))


class Crowding(NamedTuple):
    """How many people the robot tracked at a look, where its prediction was measured."""

    mean: float
    most: int


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value
