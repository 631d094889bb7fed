"""The features node for a format 2 bundle: a row for each person near the commanded direction."""

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.format2 import features
from deepdecs_ros.bundle.format2.labels import Format2Labeller
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.frame_feed import Lookouts, Sight
from deepdecs_ros.mobile.input_checks.mounting import MountingCheck
from deepdecs_ros.mobile.intake import Placed
from deepdecs_ros.mobile.labels import RememberedLook
from deepdecs_ros.mobile.scenes import closest_approach
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.mobile_observer import SiteObserver
from deepdecs_ros.nodes.people import LiveFrames

#: In reaches: whoever is set to come no nearer is not in the way.
_NEAR = 2.5


class Format2Observer(SiteObserver):
    WIDTH = len(features.FEATURES)
    LABELLER = Format2Labeller

    def __init__(self, node: ManagedNode, frames: LiveFrames, bundle: Bundle) -> None:
        super().__init__(node, frames, bundle)
        self._lookouts = Lookouts(self.world)
        self._mounting = MountingCheck(self.world)
        # Of the newest frame. If that frame comes again, it must give the same observation.
        self._direction, self._arc_name = 1 + 0j, self.arc.name

    def forget(self, sensor: str) -> None:
        self._lookouts.forget(sensor)

    def on_frame(self, placed: Placed) -> None:
        sight, is_repeated = self._lookouts.see(placed)
        if sight is None:
            return
        robot, now = sight.robot, self.node.now()
        if not is_repeated:
            if fault := self._mounting.fault(robot, sight.frame.ids, sight.frame.positions):
                raise InputError(fault)
            self._direction = self.arc.look(robot.heading, now)
            self._arc_name = self.arc.name
        rows = features.observation(self.world, sight.people, robot.position, self._direction)
        self.publish(rows, robot.stamp, self._arc_name)
        if is_repeated:
            return

        # The decision is on its way, and the rest is in no hurry.
        wanted, count = self.is_wanted(now), len(sight.people.ids)
        self.truth.observe(RememberedLook(robot.stamp, robot.position, self._direction, wanted, sight.frame, count))
        if self.arc.is_wanted(now):
            self.name_who_is_in_the_way(robot.stamp, self._nearest_to_the_way(sight))
        self.review(placed._replace(robot=robot), sight.people)
        self.show(robot.stamp, sight.people, self.straight_arc(robot, self._direction))

    def _nearest_to_the_way(self, sight: Sight) -> complex | None:
        world, people = self.world, sight.people
        closing = people.velocities - self._direction * world.speed
        distances, _ = closest_approach(people.positions - sight.robot.position, closing, world.horizon)
        return complex(people.positions[distances.argmin()]) if (distances < _NEAR * world.reach).any() else None
