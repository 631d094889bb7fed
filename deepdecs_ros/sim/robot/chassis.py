"""The robot's body: a Box2D disc with mass, pushed by wheels that are late and have limited force."""

import cmath
import math
from collections import deque
from typing import Any

from deepdecs_ros.mobile.world import World

_KILOGRAMS = 30.0


class Chassis:
    """A differential drive. Its wheels keep the curvature of the last command to drive, also while they brake."""

    def __init__(self, space: Any, world: World, heading: float) -> None:
        """It stands at the origin of `space`, a Box2D world."""
        self._body = space.CreateDynamicBody(angle=heading, allowSleep=False)
        self._body.CreateCircleFixture(radius=world.radius, density=_KILOGRAMS / (math.pi * world.radius**2))
        self._mass, self._inertia, self._latency = self._body.mass, self._body.inertia, world.latency
        self._most_push = self._mass * (world.acceleration or math.inf)
        self._most_brake = self._mass * (world.deceleration or math.inf)
        self._most_torque = max(self._most_push, self._most_brake) * world.radius
        self._in_transit: deque[tuple[float, float, float]] = deque()  # when due, speed and turn rate
        self._wanted_speed = self._curvature = 0.0

    @property
    def position(self) -> complex:
        return complex(*self._body.position.tuple)

    @property
    def velocity(self) -> complex:
        return complex(*self._body.linearVelocity.tuple)

    @property
    def own_velocity(self) -> complex:
        """In its own frame."""
        return self.velocity / cmath.rect(1.0, self.heading)

    @property
    def heading(self) -> float:
        return float(self._body.angle)

    @property
    def turn_rate(self) -> float:
        return float(self._body.angularVelocity)

    def command(self, now: float, speed: float, turn_rate: float) -> None:
        self._in_transit.append((now + self._latency, speed, turn_rate))

    def push(self, now: float, seconds: float) -> None:
        """Apply the wheels' forces for the coming step."""
        while self._in_transit and self._in_transit[0][0] < now + seconds / 2:
            _, self._wanted_speed, turn_rate = self._in_transit.popleft()
            if self._wanted_speed:
                self._curvature = turn_rate / self._wanted_speed
        own_velocity = self.own_velocity
        along = _within(
            self._mass * (self._wanted_speed - own_velocity.real) / seconds, self._most_brake, self._most_push
        )
        grip = -self._mass * own_velocity.imag / seconds  # wheels do not slide sideways
        force = complex(along, grip) * cmath.rect(1.0, self.heading)
        self._body.ApplyForceToCenter((force.real, force.imag), True)

        wanted_turn_rate = self._curvature * (own_velocity.real + along / self._mass * seconds)
        torque = self._inertia * (wanted_turn_rate - self.turn_rate) / seconds
        self._body.ApplyTorque(_within(torque, self._most_torque, self._most_torque), True)


def _within(value: float, below: float, above: float) -> float:
    return min(max(value, -below), above)
