"""The robot's body: a Box2D disc or polygon with mass, pushed by wheels that are late and have limited force."""

import cmath
import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from Box2D import b2MassData, b2PolygonShape

from deepdecs_ros.mobile.world import World

_KILOGRAMS = 30.0
#: In rad/s². Limits on acceleration are set for comfort, so even a gentle robot turns in this briskly.
_TURN_ACCELERATION = 3.2


class Chassis:
    """A differential drive. Its wheels keep the curvature of the last command to drive, also while they brake."""

    def __init__(self, space: Any, world: World, heading: float) -> None:
        """It stands at the origin of `space`, a Box2D world."""
        self.body = space.CreateDynamicBody(angle=heading, allowSleep=False)
        self.radius = world.radius
        for triangle in _triangles([complex(*corner) for corner in world.footprint]):
            shape = b2PolygonShape(vertices=[(corner.real, corner.imag) for corner in triangle])
            shape.radius = 0  # Box2D would add a skin of 1 cm
            self.body.CreateFixture(shape=shape)
        if not world.footprint:
            self.body.CreateCircleFixture(radius=world.radius)
        self._inertia, self._latency = _KILOGRAMS * world.radius**2 / 2, world.latency
        self.body.massData = b2MassData(mass=_KILOGRAMS, center=(0, 0), I=self._inertia)  # it turns about its origin
        self._max_push = _KILOGRAMS * (world.acceleration or math.inf)
        self._max_brake = _KILOGRAMS * (world.deceleration or math.inf)
        self._max_torque = max(max(self._max_push, self._max_brake) * world.radius, self._inertia * _TURN_ACCELERATION)
        self._in_transit: deque[tuple[float, float, float]] = deque()  # when due, speed and turn rate
        self._wanted_speed = self._curvature = 0.0
        #: As of the last `update`.
        self.position, self.velocity, self.heading, self.turn_rate = 0j, 0j, heading, 0.0

    @property
    def own_velocity(self) -> complex:
        """In its own frame."""
        return self.velocity / cmath.rect(1.0, self.heading)

    def command(self, now: float, speed: float, turn_rate: float) -> None:
        self._in_transit.append((now + self._latency, speed, turn_rate))

    def push(self, now: float, seconds: float) -> None:
        """Apply the wheels' forces for the coming step."""
        while self._in_transit and self._in_transit[0][0] < now + seconds / 2:
            _, self._wanted_speed, turn_rate = self._in_transit.popleft()
            if self._wanted_speed:
                self._curvature = turn_rate / self._wanted_speed
        own_velocity = self.own_velocity
        along = _KILOGRAMS * (self._wanted_speed - own_velocity.real) / seconds
        along = min(max(along, -self._max_brake), self._max_push)
        grip = -_KILOGRAMS * own_velocity.imag / seconds  # wheels do not slide sideways
        force = complex(along, grip) * cmath.rect(1.0, self.heading)
        self.body.ApplyForceToCenter((force.real, force.imag), True)

        wanted_turn_rate = self._curvature * (own_velocity.real + along / _KILOGRAMS * seconds)
        torque = self._inertia * (wanted_turn_rate - self.turn_rate) / seconds
        self.body.ApplyTorque(min(max(torque, -self._max_torque), self._max_torque), True)

    def update(self) -> None:
        """After a step, read Box2D's state once: each access to it is slow."""
        body = self.body
        position, velocity = body.position, body.linearVelocity
        self.position, self.velocity = complex(position.x, position.y), complex(velocity.x, velocity.y)
        self.heading, self.turn_rate = body.angle, body.angularVelocity


def _triangles(corners: Sequence[complex]) -> list[tuple[complex, complex, complex]]:
    """A simple polygon in convex parts, as Box2D needs it, by ear clipping."""

    def area(a: complex, b: complex, c: complex) -> float:
        return ((b - a).conjugate() * (c - a)).imag

    ring = list(dict.fromkeys(corners))
    if sum(area(0, ring[at - 1], corner) for at, corner in enumerate(ring)) < 0:
        ring.reverse()
    triangles = []
    while len(ring) > 2:
        a, b, c = next(
            (a, b, c)
            for a, b, c in ((ring[at - 2], ring[at - 1], corner) for at, corner in enumerate(ring))
            if area(a, b, c) > -1e-9
            and all(min(area(a, b, p), area(b, c, p), area(c, a, p)) < -1e-9 for p in ring if p not in (a, b, c))
        )
        ring.remove(b)
        if area(a, b, c) > 1e-5:  # Box2D refuses a sliver
            triangles.append((a, b, c))
    return triangles
