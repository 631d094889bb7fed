"""The robot, its sensor and its legs. `deepdecs_ros.robot.world` says what each key means."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from deepdecs.study.sections.fields import Number, Positive, Section, ensure
from deepdecs_ros.robot.world import STOPPING_SECONDS, Sensor, World

MAX_LOOKS_PER_LEG = 2000
_Metres = Annotated[Number, Field(ge=0, le=1000)]


class SensorPlan(Section):
    range: Annotated[Positive, Field(le=1000)] = Sensor.range
    noise: Annotated[Number, Field(ge=0, le=2)] = Sensor.noise
    dropouts: Annotated[Number, Field(ge=0, lt=1)] = Sensor.dropouts
    rate: Annotated[Positive, Field(le=100)] = Sensor.rate
    ids: bool = Sensor.ids


class Route(Section):
    start: tuple[Number, Number] = Field(alias="from")
    end: tuple[Number, Number] = Field(alias="to")

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        ensure(math.dist(self.start, self.end) >= 0.01, "a route must end somewhere else than it starts")
        return self


class WorldPlan(Section):
    speed: Annotated[Positive, Field(le=30)]
    radius: _Metres
    agent_radius: _Metres
    leg: Positive | None = None
    look: Annotated[Number, Field(ge=0.05, le=10)] = World.look
    horizon: Annotated[Positive, Field(le=30)] | None = None
    patience: Annotated[Positive, Field(le=3600)] = World.patience
    sensor: SensorPlan = SensorPlan()
    routes: list[Route] = Field(default_factory=list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ensure(self.leg or self.routes, "give the length of a `leg`, or `routes`")
        world = self.settings
        ensure(
            0 < world.reach < self.sensor.range,
            f"radius and agent_radius must add up to more than 0, and less than the sensor's {self.sensor.range:g} m",
        )
        ensure(self.look * self.sensor.rate > 0.99, "the sensor's rate is too low to give a frame for each look")
        ensure(world.horizon >= self.look, "the horizon must reach to the next look at least")
        looks = max(world.leg_lengths) / self.speed / self.look
        ensure(looks <= MAX_LOOKS_PER_LEG, f"a leg takes {looks:,.0f} looks, past the limit of {MAX_LOOKS_PER_LEG:,}")
        return self

    @property
    def settings(self) -> World:
        return World(
            self.speed,
            self.radius,
            self.agent_radius,
            self.leg or max(math.dist(route.start, route.end) for route in self.routes),
            self.look,
            self.horizon or self.look + STOPPING_SECONDS,
            self.patience,
            Sensor(**self.sensor.model_dump()),
            tuple((*route.start, *route.end) for route in self.routes),
        )
