"""Our model of the approach behaviour of Nav2's collision monitor: stay a fixed time away from any collision.

The footprint is moved along the asked command in small steps, while everything else stands still. If it meets anyone
before that time is up, the command is scaled by the share of the time that had passed.
"""

from typing import Any

import numpy as np

from deepdecs.mobile.braking.engine import View
from deepdecs.mobile.braking.rules.base import Rule, body_radius, offsets
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.courses import along_arc
from deepdecs_ros.mobile.world import World

_TIME_BEFORE_COLLISION, _STEP = 2.0, 0.1
_TIMES = np.arange(0, _TIME_BEFORE_COLLISION + _STEP / 2, _STEP)


class Nav2Approach(Rule):
    name, setting_name = "Nav2 approach", "padding"

    @classmethod
    def settings(cls, world: World) -> list[float]:
        return [0.0, 0.25, 0.55, 1.0]

    @property
    def _footprint(self) -> float:
        return self.world.radius + self.setting

    def shares(self, view: View) -> Array:
        places, reach = offsets(view), self._footprint + body_radius(self.world)
        near = np.flatnonzero(np.abs(places) < reach + view.ways.speeds[view.people.scenes] * _TIME_BEFORE_COLLISION)
        scenes = view.people.scenes[near]
        robot, _ = along_arc(view.ways.speeds[scenes, None] * _TIMES, view.ways.curvatures[scenes, None])
        meets = np.abs(places[near, None] - robot) < reach  # (near, times)
        # The time that counts is that of the last step which was free.
        free_for = np.where(meets.any(axis=1), _TIMES[np.maximum(meets.argmax(axis=1) - 1, 0)], _TIME_BEFORE_COLLISION)
        shares = np.ones(len(view.legs))
        np.minimum.at(shares, scenes, free_for / _TIME_BEFORE_COLLISION)
        return shares

    def describe(self) -> str:
        return (
            f"Slows so that a round footprint with a radius of {self._footprint:.2f} m stays "
            f"{_TIME_BEFORE_COLLISION:g} s from anyone, as if they stood still."
        )

    def nav2_polygons(self) -> dict[str, dict[str, Any]]:
        timing = {"time_before_collision": _TIME_BEFORE_COLLISION, "simulation_time_step": _STEP}
        return {
            "Approach": {"type": "circle", "radius": round(self._footprint, 2), "action_type": "approach", **timing}
        }
