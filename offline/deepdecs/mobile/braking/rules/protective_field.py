"""A protective field, as safety scanners' manuals size it: the stopping distance, and a supplement all round.

The stopping distance is what the robot covers at full speed during a frame of the sensor and its own latency, and
then while it brakes.
"""

from typing import Any

import numpy as np

from deepdecs.mobile.braking.engine import View
from deepdecs.mobile.braking.rules.base import Box, Rule
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.world import World


class ProtectiveField(Rule):
    name, setting_name = "protective field", "supplement"

    @classmethod
    def settings(cls, world: World) -> list[float]:
        return [0.0, 0.3, 0.7, 1.3]

    @property
    def _stopping_distance(self) -> float:
        return self.world.speed * self.world.frame_seconds + self.world.stopping_distance

    @property
    def _field(self) -> Box:
        half_width = self.world.radius + self.setting
        return Box.of(half_width + self._stopping_distance, half_width)

    def shares(self, view: View) -> Array:
        return np.where(self._field.is_occupied(view), 0.0, 1.0)

    def describe(self) -> str:
        return (
            f"Stops while anyone is in {self._field.describe()}: a stopping distance of "
            f"{self._stopping_distance:.2f} m, and a supplement of {self.setting:.2f} m."
        )

    def nav2_polygons(self) -> dict[str, dict[str, Any]]:
        return {"Field": self._field.polygon("stop")}
