"""A controller, a planner and a drive, played round one gate."""

import time

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.records import Decision
from deepdecs_ros.mobile.free_space import detector_survey
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.scenes import Points, Poses
from deepdecs_ros.mobile.surroundings import Surroundings
from deepdecs_ros.nodes import messages
from support import ROBOT_BUNDLE


class GateRig:
    """At 50 Hz the controller says `action`, and the planner asks for `speed` unless that is None."""

    def __init__(self, probe, namespace, bundle=ROBOT_BUNDLE, *, listens=True):
        self._probe, self._namespace, self._bundle = probe, namespace, Bundle.load(bundle).id
        self._world = Bundle.load(bundle).world
        self.action, self.speed, self._stamp = "go", 0.5, 0
        if listens:
            self.speeds = probe.record(Twist, f"{namespace}/cmd_vel", lambda twist: twist.linear.x)
        self.statuses = probe.record(DiagnosticArray, f"{namespace}/gate_status", messages.status_from)
        probe.every(0.02, self._play)

    def _play(self):
        self._stamp += 20_000_000
        if self._world:
            robot, nobody = Poses(np.zeros(1, complex), np.ones(1, complex)), np.zeros(0, int)
            empty = detector_survey(self._world, robot, Points(nobody, nobody + 0j))
            message = messages.surroundings_message(Surroundings(Motion(self._stamp, 0j, 0.0), empty), "odom")
            self._probe.publish(f"{self._namespace}/free_space", message)
        decision = Decision(self._bundle, self._stamp, self.action, self.action == "wait")
        self._probe.publish(f"{self._namespace}/decision", messages.decision_message(decision))
        if self.speed is not None:
            wish = Twist()
            wish.linear.x = self.speed
            self._probe.publish(f"{self._namespace}/cmd_vel_in", wish)

    def spin(self, seconds):
        until = time.monotonic() + seconds
        self._probe.until(lambda: time.monotonic() > until, "time has passed")

    def until_speed(self, speed):
        heard = len(self.speeds)
        self._probe.until(lambda: self.speeds[heard:][-1:] == [speed], f"the drive is told {speed} m/s")

    def until_last_word_is_zero(self):
        self._probe.until(lambda: self.speeds[-1] == 0, "the gate's last word is stop")
