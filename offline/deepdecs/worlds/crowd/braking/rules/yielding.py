"""The yield rule: the fastest of full speed, half speed and none that keeps clear, or else the one that keeps clearest.

It knows the robot's latency and brakes, and takes people to go on as they have just been going.
"""

import numpy as np

from deepdecs.worlds.crowd.braking.engine import Choice, Driver, View
from deepdecs_ros.people.contacts import closest_approach
from deepdecs_ros.robot.courses import along_arc
from deepdecs_ros.robot.motion import motion_of

_SHARES = np.array([1.0, 0.5, 0.0])
_TIMES = np.linspace(0, 3, 16)


def yielding(margin: float) -> Driver:
    """Keeping clear is staying `margin` metres from touching anyone for 3 s."""

    def decide(view: View) -> Choice:
        people, motion = view.people, motion_of(view.world)
        ways, pace = view.ways.only(people.scenes), view.pace.only(people.scenes)
        # Everything below broadcasts to (people, shares, times).
        wishes = ways.speeds[:, None, None] * _SHARES[:, None]
        committed, order = motion.committed(pace)[:, None, None], pace.orders[:, :1, None]
        speeds, _ = motion.under(wishes, committed, order, np.maximum(_TIMES - motion.latency, 0))
        metres = (np.cumsum(speeds, axis=-1) - (speeds + speeds[..., :1]) / 2) * _TIMES[1]
        robot, _ = along_arc(metres, ways.curvatures[:, None, None])
        paths = (people.recent_positions - ways.origins)[:, None] + people.recent_velocities[:, None] * _TIMES
        apart = (paths * ways.directions.conj()[:, None])[:, None] - robot
        distances = closest_approach(apart[..., :-1], np.diff(apart), 1.0)[0].min(axis=-1)

        clearance = np.full((len(view.legs), len(_SHARES)), view.world.reach + margin)
        np.minimum.at(clearance, people.scenes, distances)
        return Choice(_SHARES[clearance.argmax(axis=1)])

    return decide
