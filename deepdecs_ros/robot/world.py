"""The robot, its sensor and its legs: all that a prediction for a site assumes about them."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

#: A contact this soon after a stop still counts as made while driving.
STOPPING_SECONDS = 0.5


@dataclass(frozen=True)
class Sensor:
    range: float = 8.0  # metres, all round
    noise: float = 0.0  # standard deviation of x and of y, in metres
    dropouts: float = 0.0  # the chance that a person is missing from a frame
    rate: float = 10.0  # frames a second
    ids: bool = False  # the detector says who is who


@dataclass(frozen=True)
class World:
    """Metres and seconds. Robot and people are discs."""

    speed: float
    radius: float
    agent_radius: float
    leg: float
    look: float = 0.5  # between two decisions
    horizon: float = 1.0  # a collision course is one that ends in contact within this time of driving on
    patience: float = 60.0  # a leg is given up after waiting this long in all
    sensor: Sensor = Sensor()
    #: Legs as (from x, from y, to x, to y). Without any, legs of length `leg` lie anywhere on the site.
    routes: tuple[tuple[float, float, float, float], ...] = ()

    @property
    def reach(self) -> float:
        """The distance between centres at which there is contact."""
        return self.radius + self.agent_radius

    @property
    def frames_per_look(self) -> int:
        return max(1, round(self.look * self.sensor.rate))

    @property
    def frame_seconds(self) -> float:
        """The sensor's period, adjusted so that every look falls on a frame."""
        return self.look / self.frames_per_look

    @property
    def leg_lengths(self) -> list[float]:
        return [math.dist(route[:2], route[2:]) for route in self.routes] or [self.leg]

    @property
    def leg_seconds(self) -> float:
        """The mean time of a leg with no wait."""
        return sum(self.leg_lengths) / len(self.leg_lengths) / self.speed

    def pack(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "World":
        routes = tuple(tuple(route) for route in stored["routes"])
        settings: dict[str, Any] = {**stored, "sensor": Sensor(**stored["sensor"]), "routes": routes}
        return cls(**settings)


class Crowding(NamedTuple):
    """How many people the robot tracked at a look, where its prediction was measured."""

    mean: float
    most: int
