"""How a simulation departs from what a bundle's prediction assumes."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.world import World

#: The least and the most of each number.
LIMITS = {
    "latency": (0.0, 5.0),
    "acceleration": (0.01, 1000.0),
    "deceleration": (0.01, 1000.0),
    "field_of_view": (1.0, 360.0),
    "noise": (0.0, 2.0),
    "dropouts": (0.0, 0.99),
    "dropout_time": (0.001, 60.0),
}
SWITCHES = {
    "occlusion": "People hide each other, even if the bundle has it otherwise.",
    "people_react": "People give way to the robot.",
}
_OF_THE_MOTION = ("latency", "acceleration", "deceleration")


@dataclass(frozen=True, kw_only=True)
class Changes:
    """Each means what it does in a study's `world`. What is not given stays as in the bundle."""

    latency: float | None = None
    acceleration: float | None = None
    deceleration: float | None = None
    field_of_view: float | None = None
    occlusion: bool = False
    noise: float | None = None
    dropouts: float | None = None
    dropout_time: float | None = None
    people_react: bool = False

    def __post_init__(self) -> None:
        for name, value in self.given.items():
            least, most = LIMITS.get(name, (-math.inf, math.inf))
            if not least <= value <= most:
                raise InputError(f"the simulated robot's {name} must be from {least:g} to {most:g}, not {value:g}")

    def __bool__(self) -> bool:
        return bool(self.given)

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None and value is not False}

    def describe(self) -> str:
        words = (name if value is True else f"{name} {value:g}" for name, value in self.given.items())
        return ", ".join(words).replace("_", " ")

    def check_for(self, world: World | None) -> None:
        """Raises if a bundle with this world cannot be simulated so."""
        if self and world is None:
            raise InputError(f"{', '.join(self.given)}: only for a crowd, and the bundle is for the paper's world")

    def applied_to(self, world: World) -> World:
        sensor = {name: value for name, value in self.given.items() if hasattr(world.sensor, name)}
        motion = {name: value for name, value in self.given.items() if name in _OF_THE_MOTION}
        return dataclasses.replace(world, sensor=dataclasses.replace(world.sensor, **sensor), **motion)
