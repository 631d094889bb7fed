"""Our model of the slowdown behaviour of Nav2's collision monitor: a share of the speed while a zone is occupied.

Alone it would drive on through people. So it has a stop zone inside it, as Nav2's tutorial sets it up.
"""

import dataclasses
from typing import Any

import numpy as np

from deepdecs.mobile.braking.engine import View
from deepdecs.mobile.braking.rules.base import Box
from deepdecs.mobile.braking.rules.nav2_stop import Nav2Stop, zone
from deepdecs_ros.arrays import Array

_SLOWDOWN_RATIO = 0.3
#: Of the room ahead, for the stop zone beyond what the slowed robot needs to stop in.
_INNER_SHARE = 0.25


class Nav2Slowdown(Nav2Stop):
    name = "Nav2 slowdown"

    @property
    def _zones(self) -> tuple[Box, Box]:
        """For slowing down, and for stopping."""
        slowed = dataclasses.replace(self.world, speed=_SLOWDOWN_RATIO * self.world.speed)
        return zone(self.world, self.setting), zone(self.world, slowed.stopping_distance + _INNER_SHARE * self.setting)

    def shares(self, view: View) -> Array:
        slows, stops = (one.is_occupied(view) for one in self._zones)
        return np.select([stops, slows], [0.0, _SLOWDOWN_RATIO], 1.0)

    def describe(self) -> str:
        outer, inner = (one.describe() for one in self._zones)
        return f"Slows to {100 * _SLOWDOWN_RATIO:g} % while anyone is in {outer}, and stops for {inner}."

    def nav2_polygons(self) -> dict[str, dict[str, Any]]:
        outer, inner = self._zones
        return {"Stop": inner.polygon("stop"), "Slow": {**outer.polygon("slowdown"), "slowdown_ratio": _SLOWDOWN_RATIO}}
