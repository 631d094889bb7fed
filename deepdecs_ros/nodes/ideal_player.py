"""The simulation node among people: a site's legs, frame by frame, as a people detector would publish them."""

import cmath

from geometry_msgs.msg import Point, Pose, PoseArray, Twist
from visualization_msgs.msg import Marker, MarkerArray

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Decision
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.base import ManagedNode
from deepdecs_ros.nodes.player import FRAME, Player
from deepdecs_ros.robot.odometry import Motion
from deepdecs_ros.worlds.crowd.ideal.pacing import SitePace, Snapshot
from deepdecs_ros.worlds.crowd.site import Site
from deepdecs_ros.worlds.crowd.verdict import judge_site
from deepdecs_ros.worlds.verdict import Verdict

_FIRST_TIMEOUT_SECONDS, _LONGEST_TIMEOUT_SECONDS = 0.5, 4.0
#: In real time the robot asks to drive this often in each frame, so that a "go" reaches it before the next.
_WISHES_PER_FRAME = 4
_BLUE, _GREEN = (0.0, 0.45, 0.7), (0.0, 0.6, 0.45)


class IdealPlayer(Player):
    """In real time, the cmd_vel that follows a look says whether the robot drives until the next."""

    def __init__(self, node: ManagedNode, bundle: Bundle, site: Site, legs: int) -> None:
        super().__init__(node)
        self._bundle, self._world, self.pace = bundle, site.world, SitePace(site, legs)
        kind, topic = (MarkerArray, "people/markers") if site.world.sensor.ids else (PoseArray, "people/poses")
        self._people = node.advertise(kind, topic)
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
        return judge_site(self._bundle, self.pace.run().tally())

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
        self._people.publish(self._detections_message(seen))
        if self.real_time and self.markers.get_subscription_count():
            radius = self._world.radius
            scene = {"robot": (seen.position, radius, _BLUE), "goal": (seen.target, radius / 4, _GREEN)}
            self.markers.publish(messages.markers_message(scene, seen.stamp, FRAME))

    def _detections_message(self, seen: Snapshot) -> MarkerArray | PoseArray:
        header = messages.header(seen.stamp, FRAME)
        poses = [Pose(position=Point(x=place.real, y=place.imag)) for place in seen.detections.positions.tolist()]
        if not self._world.sensor.ids:
            return PoseArray(header=header, poses=poses)
        people = [
            Marker(header=header, id=number, type=Marker.CYLINDER, pose=pose)
            for number, pose in zip(seen.detections.ids.tolist(), poses, strict=True)
        ]
        # The wipe gives a frame with nobody in it its stamp.
        return MarkerArray(markers=[Marker(header=header, action=Marker.DELETEALL), *people])
