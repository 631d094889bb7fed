"""Faults after which the outside robot must not drive on. Give it the bundle's latency and brakes.

Each gets fresh nodes, and begins while the robot drives. This prints a line for each, and exits with 1 if one fails.
"""

import signal
import sys
from argparse import Namespace
from typing import Any

import numpy as np
import rclpy
from geometry_msgs.msg import PoseArray
from nav_msgs.msg import Odometry

from benchmarks.robots import Array
from benchmarks.robots.link import SECOND
from benchmarks.robots.outside_robot import FRAME, Nodes, options

BYSTANDER = np.array([6 + 3j])


class Robot(Nodes):
    """Drives along x at whatever speed the gate gives."""

    def __init__(self, given: Namespace) -> None:
        super().__init__(given)
        self.place, self.random, self.is_silent = 0.0, np.random.default_rng(0), False
        self.gate_command, self.gate = next(one for one in self.processes if one[0][0].endswith("deepdecs_gate"))

    def ask(self) -> None:
        if self.is_silent:
            self.spin_for(FRAME)
        else:
            super().ask()

    def drive(self, frames: int, people: Array = BYSTANDER) -> Array:
        """The gate's speed at each frame."""
        speeds = []
        for _ in range(frames):
            noise = 0.01 * (self.random.normal(size=len(people)) + 1j * self.random.normal(size=len(people)))
            speeds.append(self.frame(self.place, 1, self.velocity.real, people - self.place + noise))
            self.place += speeds[-1] * FRAME
        return np.array(speeds)

    def stops(self) -> bool:
        """Within 1.5 s, and for most of the time after that."""
        speeds = self.drive(40)
        return bool((speeds[:15] == 0).any() and (speeds[15:] == 0).mean() >= 0.7)

    def hears_zero(self, seconds: float) -> bool:
        self.velocity = complex(np.nan)
        return self.wait(lambda: self.velocity.real == 0, seconds)

    def keeps_clear(self, blind_within: float = 0) -> bool:
        """Of someone who stands 5 s ahead, and whom the detector loses within that range. Here the robot has brakes."""
        given, speed = self.given, self.velocity.real
        person, commands = self.place + 5 * given.speed, [speed] * round(given.latency / FRAME)
        for _ in range(150):
            gap = person - self.place
            seen = gap + 0.01 * self.random.normal(size=int(gap > blind_within)) + 0j
            commands.append(self.frame(self.place, 1, speed, seen))
            speed += np.clip(commands.pop(0) - speed, -given.deceleration * FRAME, given.acceleration * FRAME)
            self.place += speed * FRAME
        return bool(self.place < person - given.reach)

    def freeze(self, frozen_topic: str, *fields: str) -> None:
        first: dict[str, Any] = {}

        def tamper(topic: str, message: Any) -> None:
            for field in fields if topic == frozen_topic else ():
                setattr(message, field, first.setdefault(field, getattr(message, field)))

        self.tamper = tamper

    def second_publisher(self, name: str, message_type: type, topic: str) -> Any:
        publisher = rclpy.create_node(name).create_publisher(message_type, topic, 10)
        self.wait(publisher.get_subscription_count, 10)
        return publisher


def shift(message: Any, seconds: float) -> None:
    stamp = message.header.stamp
    stamp.sec, stamp.nanosec = divmod(stamp.sec * SECOND + stamp.nanosec + round(seconds * SECOND), SECOND)


def the_detector_repeats_its_last_frame_with_fresh_stamps(robot: Robot) -> bool:
    robot.freeze("people/poses", "poses")
    return robot.stops()


def the_odometry_repeats_its_last_message_with_fresh_stamps(robot: Robot) -> bool:
    robot.freeze("odom", "pose", "twist")
    return robot.stops()


def the_detectors_clock_is_a_second_ahead(robot: Robot) -> bool:
    robot.tamper = lambda topic, message: shift(message, 1) if topic == "people/poses" else None
    return robot.stops()


def a_second_detector_sees_nobody_and_is_quicker(robot: Robot) -> bool:
    second = robot.second_publisher("second_detector", PoseArray, "people/poses")

    def tamper(topic: str, message: Any) -> None:
        if topic == "people/poses":
            second.publish(PoseArray(header=message.header))
            robot.spin_for(0.01)
            shift(message, -0.08)

    robot.tamper, person = tamper, robot.place + 4 * robot.given.speed
    robot.drive(50, np.array([person + 0j]))
    return bool(robot.place < person - robot.given.reach)


def the_gates_terminal_closes(robot: Robot) -> bool:
    robot.gate.send_signal(signal.SIGHUP)
    return robot.hears_zero(3)


def the_gate_is_killed_and_comes_back(robot: Robot) -> bool:
    robot.gate.kill()
    robot.start(robot.gate_command)
    return robot.hears_zero(30)


def the_odometrys_twist_contradicts_its_poses(robot: Robot) -> bool:
    def tamper(topic: str, message: Any) -> None:
        if topic == "odom":
            message.twist.twist.linear.x *= -1

    robot.tamper = tamper
    return robot.keeps_clear()


def the_detector_loses_someone_who_is_near(robot: Robot) -> bool:
    return robot.keeps_clear(blind_within=1.4)


def two_nodes_publish_odometry_that_differs(robot: Robot) -> bool:
    second = robot.second_publisher("second_odometry", Odometry, "odom")

    def tamper(topic: str, message: Any) -> None:
        if topic == "odom":
            shift(message, -0.05)
            message.pose.pose.position.y += 0.3
            second.publish(message)
            message.pose.pose.position.y -= 0.3
            shift(message, 0.05)

    robot.tamper = tamper
    return robot.stops()


def the_planner_falls_silent(robot: Robot) -> bool:
    robot.is_silent = True
    return bool(robot.drive(15)[-1] == 0)


FAULTS = [
    the_detector_repeats_its_last_frame_with_fresh_stamps,
    the_odometry_repeats_its_last_message_with_fresh_stamps,
    the_detectors_clock_is_a_second_ahead,
    a_second_detector_sees_nobody_and_is_quicker,
    the_gates_terminal_closes,
    the_gate_is_killed_and_comes_back,
    the_odometrys_twist_contradicts_its_poses,
    the_detector_loses_someone_who_is_near,
    two_nodes_publish_odometry_that_differs,
    the_planner_falls_silent,
]


def main() -> bool:
    given, passed = options(__doc__, "bundle"), 0
    for fault in FAULTS:
        robot = Robot(given)
        try:
            robot.await_start()
            if not robot.drive(15)[-1]:
                sys.exit("the robot does not drive past a distant bystander")
            right = fault(robot)
        finally:
            robot.close()
        passed += right
        print(f"{'ok  ' if right else 'FAIL'} {fault.__name__.replace('_', ' ')}", flush=True)
    print(f"{passed} of {len(FAULTS)} faults")
    return passed < len(FAULTS)


if __name__ == "__main__":
    sys.exit(main())
