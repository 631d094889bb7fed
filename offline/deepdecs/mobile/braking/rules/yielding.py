"""The yield rule: the fastest of full speed, half speed and none that keeps clear, or else the one that keeps clearest.

It knows the robot's latency and brakes, and takes people to go on as they have just been going. Two things make it a
fair rival. What lies further ahead counts for less, since the rule will look again. And a gap counts as narrower
while the robot moves towards the person, or it would squeeze past people at speed for a few centimetres more.
"""

import numpy as np

from deepdecs.mobile.braking.engine import View
from deepdecs.mobile.braking.rules.base import Rule, offsets
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.contacts import closest_approach
from deepdecs_ros.mobile.courses import along_arc
from deepdecs_ros.mobile.motion import motion_of
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, World

_SHARES = np.array([1.0, 0.5, 0.0])
_HORIZON = 3.0
_TIMES = np.linspace(0, _HORIZON, 16)
#: In metres: a gap counts as wider by the first for each second ahead, and as narrower by the second.
_LEEWAY_A_SECOND, _COST_OF_CLOSING_IN = 0.2, 0.3


class Yielding(Rule):
    name, setting_name = "yield", "margin"
    checks_every_frame = False

    @classmethod
    def settings(cls, world: World) -> list[float]:
        return [0.1, 0.35, 0.7, 1.3]

    def shares(self, view: View) -> Array:
        wanted, scenes = self.world.reach + self.setting, view.people.scenes
        places, velocities = offsets(view), view.people.recent_velocities * view.ways.directions[scenes].conj()
        near = closest_approach(places, velocities, _HORIZON)[0] < wanted + view.ways.speeds[scenes] * _HORIZON
        robot, headings, speeds = _paths(view, scenes[near])

        # These are (people, shares, times), and then (people, shares, stretches between two times).
        apart = (places[near, None] + velocities[near, None] * _TIMES)[:, None] - robot
        closes_in = speeds * (apart * headings.conj()).real > AT_FAULT_SPEED * np.abs(apart)
        gaps = closest_approach(apart[..., :-1], np.diff(apart), 1.0)[0] + _LEEWAY_A_SECOND * _TIMES[:-1]
        gaps -= _COST_OF_CLOSING_IN * (closes_in[..., :-1] & (gaps < wanted))

        clearance = np.full((len(view.legs), len(_SHARES)), wanted)
        np.minimum.at(clearance, scenes[near], gaps.min(axis=-1))
        return np.asarray(_SHARES[clearance.argmax(axis=1)])

    def describe(self) -> str:
        return (
            f"Takes the fastest of full speed, half speed and none that keeps {self.setting:.2f} m clear of everyone "
            f"for {_HORIZON:g} s, if they go on as they are. Failing that, it takes the one that keeps clearest."
        )


def _paths(view: View, scenes: Array) -> tuple[Array, Array, Array]:
    """The places, headings and speeds (scenes, shares, times) of these scenes' robots, each in its own frame."""
    motion, ways, pace = motion_of(view.world), view.ways.only(scenes), view.pace.only(scenes)
    wishes, committed = ways.speeds[:, None, None] * _SHARES[:, None], motion.committed(pace)[:, None, None]
    speeds, _ = motion.under(wishes, committed, pace.orders[:, :1, None], np.maximum(_TIMES - motion.latency, 0))
    metres = (np.cumsum(speeds, axis=-1) - (speeds + speeds[..., :1]) / 2) * _TIMES[1]  # by the trapezoid rule
    return *along_arc(metres, ways.curvatures[:, None, None]), speeds
