"""The simulation node as the ideal robot: the bulk engine's legs and detections, frame by frame.

It shows that the nodes decide as the bulk engine does. Whether a real robot fares so is for `crowd_player` to show.
"""

import cmath

from geometry_msgs.msg import Twist

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.format2.pacing import SitePace
from deepdecs_ros.control.records import Decision
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.player import FRAME, Errand, PeoplePublisher, Player
from deepdecs_ros.sim.csv_files import drives_csv
from deepdecs_ros.sim.verdict import Verdict

_FIRST_TIMEOUT_SECONDS, _LONGEST_TIMEOUT_SECONDS = 0.5, 4.0
#: In real time the robot asks to drive this often in each frame, so that a "go" reaches it before the next.
_WISHES_PER_FRAME = 4


class IdealPlayer(Player):
    """In real time, the cmd_vel that follows a look says whether the robot drives until the next."""

    def __init__(self, node: ManagedNode, bundle: Bundle, errand: Errand) -> None:
        super().__init__(node)
        site = errand.site
        assert site, "a crowd's errand has one"
        self._bundle, self._world, self.pace = bundle, site.world, SitePace(site, errand.legs)
        self._people = PeoplePublisher(node, with_ids=site.world.sensor.ids)
        self._timeout = _FIRST_TIMEOUT_SECONDS
        self._is_heard = self._is_driven = False
        self._ticks = 0
        if self.real_time:
            node.every(site.world.frame_seconds / node.setting("speed") / _WISHES_PER_FRAME, self._tick)

    @property
    def legs_done(self) -> int:
        return self.pace.legs_done

    def on_decision(self, decision: Decision) -> bool:
        pace = self.pace
        if self.real_time:
            if not (self._is_heard or decision.fault):
                self._is_heard = True
                pace.rewind()
            return not decision.fault
        if decision.stamp != pace.stamp:
            return False
        usable, at_look = pace.is_usable(decision), pace.at_look
        if usable:
            pace.step(not decision.safe)
        else:
            pace.rewind()
        self._sense()
        if usable and at_look:
            self._timeout = _FIRST_TIMEOUT_SECONDS
        return usable and at_look

    def on_command(self, twist: Twist) -> None:
        self._is_driven = twist.linear.x > 0

    def on_silence(self, seconds: float) -> None:
        # A message was lost, or the nodes are slow. In case it is that, the next wait is longer.
        if seconds > self._timeout:
            self._timeout = min(2 * self._timeout, _LONGEST_TIMEOUT_SECONDS)
            self.pace.rewind()
            self._sense()

    def judge(self) -> Verdict:
        self.record = self.pace.run()
        return self._bundle.kind.judge(self.record.tally())

    def drives_csv(self) -> str:
        return drives_csv(self.record)

    def _tick(self) -> None:
        self._ticks += 1
        if self._ticks % _WISHES_PER_FRAME:
            wish = Twist()
            wish.linear.x = self._world.speed
            self.wishes.publish(wish)
        elif not self.pace.finished:
            # Time spent waiting for the nodes to start is not the controller's.
            if self._is_heard or not self.pace.at_look:
                self.pace.step(self._is_driven)
            else:
                self.pace.rewind()
            self._sense()

    def _sense(self) -> None:
        if self.pace.finished:
            return
        seen = self.pace.snapshot()
        self.send_robot(Motion(seen.stamp, seen.position, cmath.phase(seen.direction), complex(seen.speed), 0.0))
        self._people.publish(seen.stamp, FRAME, seen.detections.positions, seen.detections.ids)
        self.show_leg(seen.stamp, seen.position, seen.target, self._world.radius)
