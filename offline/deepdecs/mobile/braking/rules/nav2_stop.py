"""Our model of the stop behaviour of Nav2's collision monitor: no motion while anything is inside a zone."""

from typing import Any

import numpy as np

from deepdecs.mobile.braking.engine import View
from deepdecs.mobile.braking.rules.base import Box, Rule
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.world import World

#: People cross from the side, so a zone grows sideways too: by this much for each metre ahead.
_WIDENING = 0.5


class Nav2Stop(Rule):
    name, setting_name = "Nav2 stop", "room ahead"

    @classmethod
    def settings(cls, world: World) -> list[float]:
        return [factor * (world.stopping_distance + world.agent_radius) for factor in (0.5, 1.2, 2.0, 3.0)]

    def shares(self, view: View) -> Array:
        return np.where(zone(self.world, self.setting).is_occupied(view), 0.0, 1.0)

    def describe(self) -> str:
        return f"Stops while anyone is in {zone(self.world, self.setting).describe()}."

    def nav2_polygons(self) -> dict[str, dict[str, Any]]:
        return {"Stop": zone(self.world, self.setting).polygon("stop")}


def zone(world: World, room_ahead: float) -> Box:
    return Box.of(world.radius + room_ahead, world.radius + _WIDENING * room_ahead)
