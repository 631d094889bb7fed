"""What every simple rule is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from deepdecs.mobile.braking.engine import Choice, View
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.sensors.sector import BODY_RADIUS
from deepdecs_ros.mobile.world import World


@dataclass(frozen=True)
class Rule(ABC):
    """A driver with one `setting` in metres. The larger it is, the more careful the rule."""

    name: ClassVar[str]
    setting_name: ClassVar[str]
    #: A zone is checked on every frame of the sensor. A rule that plans ahead looks as often as the controller.
    checks_every_frame: ClassVar[bool] = True

    world: World
    setting: float

    @classmethod
    @abstractmethod
    def settings(cls, world: World) -> list[float]:
        """A few, in rising order, that span what anyone would use."""

    @abstractmethod
    def shares(self, view: View) -> Array:
        """(looks,) of the asked speed."""

    @abstractmethod
    def describe(self) -> str:
        """What it does, as a sentence."""

    def nav2_polygons(self) -> dict[str, dict[str, Any]]:
        """The same for Nav2's collision monitor, by name; nothing if that cannot do it."""
        return {}

    def __call__(self, view: View) -> Choice:
        return Choice(self.shares(view))


def offsets(view: View) -> Array:
    """(people,): where each is in their robot's frame, with x ahead."""
    scenes = view.people.scenes
    return np.asarray((view.people.recent_positions - view.ways.origins[scenes]) * view.ways.directions[scenes].conj())


def body_radius(world: World) -> float:
    """A zone is set off by what a scanner hits, which is less than the room that a person needs."""
    return min(BODY_RADIUS, world.agent_radius)


@dataclass(frozen=True)
class Box:
    """A zone from the robot's centre forwards."""

    length: float
    half_width: float

    @classmethod
    def of(cls, length: float, half_width: float) -> "Box":
        """To the centimetre, as its parameters are written out."""
        return cls(round(length, 2), round(half_width, 2))

    def is_occupied(self, view: View) -> Array:
        """(looks,): whether anyone's body reaches into it."""
        places = offsets(view)
        ahead = np.maximum(np.abs(places.real - self.length / 2) - self.length / 2, 0)
        aside = np.maximum(np.abs(places.imag) - self.half_width, 0)
        inside = np.hypot(ahead, aside) < body_radius(view.world)
        return np.bincount(view.people.scenes[inside], minlength=len(view.legs)) > 0

    def describe(self) -> str:
        return f"a box {self.length:.2f} m long and {2 * self.half_width:.2f} m wide"

    def polygon(self, action: str) -> dict[str, Any]:
        front, side = self.length, self.half_width
        corners = [[front, side], [front, -side], [0.0, -side], [0.0, side]]
        return {"type": "polygon", "points": str(corners), "action_type": action}
