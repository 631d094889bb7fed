"""Inputs that lie, and healthy ones that look a little like them. The robot's sensor is on its base."""

import cmath
import dataclasses

import numpy as np
import pytest

from deepdecs_ros.mobile.frame_feed import Lookouts
from deepdecs_ros.mobile.intake import Intake, Sender
from deepdecs_ros.mobile.odometry import Motion, Pose
from deepdecs_ros.mobile.sources.base import Detections
from deepdecs_ros.mobile.sources.detectors import MarkerSource, PoseSource
from deepdecs_ros.mobile.world import Sensor
from support.crowd_bundle import WORLD

FRAME = 100_000_000


class Robot:
    """`said` has an entry for each frame: its fault, or "" if it had none."""

    def __init__(self, noise=0.0, frame="base", world=WORLD):
        self.noise, self.frame, self.random = noise, frame, np.random.default_rng(0)
        self.intake, self.source, self.lookouts = Intake(world, self.locate, self), PoseSource(), Lookouts(world)
        self.motion, self.time = Motion(10**15, 0j, 0.0), 0.0
        self.said, self.sights = [], []

    def locate(self, frame, robot):
        return Pose.in_plane(0j, 0.0) if frame == "odom" else Pose.in_plane(robot.position, robot.heading)

    def on_frame(self, placed):
        self.sights += filter(None, self.lookouts.see(placed)[:1])

    def on_fault(self, cause):
        self.said[-1] = cause

    def forget(self, sensor):
        self.lookouts.forget(sensor)

    def detect(self, people):
        seen = np.array(people, dtype=complex)
        seen += self.noise * (self.random.normal(size=(len(seen), 2)) @ [1, 1j])
        if self.frame == "base":
            seen = (seen - self.motion.position) * cmath.rect(1, -self.motion.heading)
        return Detections(self.motion.stamp, self.frame, np.column_stack([seen.real, seen.imag, 0 * seen.real]), None)

    def move(self, speed, turn_rate=0.0):
        stamp, position, heading, *_ = self.motion
        position += cmath.rect(speed / 10, heading)
        self.motion = Motion(stamp + FRAME, position, heading + turn_rate / 10, complex(speed), turn_rate)
        self.time += 0.1
        self.said.append("")

    def send(self, detections, source=None, sender=Sender()):  # noqa: B008
        self.intake.on_detections(source or self.source, detections, self.motion.stamp, sender)

    def drive(self, speeds, people, *, turn_rate=0.0, detector=lambda seen: seen, odometry=lambda motion: motion):
        """Returns what was said of these frames."""
        for speed in speeds:
            self.move(speed, turn_rate)
            self.intake.on_odometry(odometry(self.motion))
            self.last = detector(self.detect(people(self.time)))
            self.send(self.last)
        return self.said[-len(speeds) :]


def first_fault(said):
    return next(index for index, fault in enumerate(said) if fault)


def bystander(time):
    return [6.123 + 3j]


RAMP = [0.0] * 20 + [min(0.05 * frame, 1.0) for frame in range(60)]


@pytest.mark.parametrize(
    ("noise", "frame", "speed", "turn_rate", "within"),
    [
        (0.01, "base", 1, 0, 3),
        (0, "base", 1, 0, 3),
        (0.01, "base", 0.2, 0, 4),
        (0, "base", 0, 0.5, 4),
        (0.01, "odom", 1, 0, 10),
    ],
)
def test_a_frozen_detector_is_a_fault_until_it_sees_again(noise, frame, speed, turn_rate, within):
    robot = Robot(noise, frame)
    assert not any(robot.drive([speed] * 15, bystander, turn_rate=turn_rate))
    stuck = {"detector": lambda seen, points=robot.last.points: seen._replace(points=points)}
    assert first_fault(robot.drive([speed] * 15, bystander, turn_rate=turn_rate, **stuck)) < within
    assert all("is frozen" in fault for fault in robot.drive([0] * 100, bystander, **stuck))
    assert not any(robot.drive([speed] * 5, bystander))


def test_a_detector_that_froze_while_the_robot_stood_is_found_out_as_it_sets_off():
    robot = Robot()
    points = robot.detect(bystander(0)).points
    assert 20 < first_fault(robot.drive(RAMP, bystander, detector=lambda seen: seen._replace(points=points))) < 27


@pytest.mark.parametrize("frame", ["base", "odom"])
@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    "people",
    [
        lambda time: [],
        bystander,
        lambda time: [time - 3.217 + 0.9j],  # whose pace the robot reaches and keeps
        lambda time: [time - 3.217 + 0.9j] + [9 - 1.3 * time - 1j] * (time < 6),
        lambda time: [3.33 + (4 - min(time, 5)) * 1j],  # who stops dead
    ],
)
def test_a_healthy_robot_has_no_fault(people, noise, frame):
    robot = Robot(noise, frame)
    for leg in range(2):
        assert not any(robot.drive([*RAMP, *[0] * 30], people))
        robot.motion, robot.time = Motion(robot.motion.stamp + 50 * FRAME, 0j, 1.0 - leg), 0.0


def test_a_simulated_escort_is_no_frozen_frame():
    robot = Robot()
    assert not any(robot.drive(RAMP, lambda time: [robot.motion.position - 0.3 + 0.9j]))


@pytest.mark.parametrize("fields", [("position", "velocity"), ("position",)])
def test_frozen_odometry_is_a_fault_and_stays_one_while_the_robot_stands(fields):
    robot = Robot(0.01)
    robot.drive([1] * 15, bystander)
    stuck = {field: getattr(robot.motion, field) for field in fields}
    said = robot.drive([1] * 6 + [0] * 40, bystander, odometry=lambda motion: motion._replace(**stuck))
    assert not any(said[:3]) and all("odom is frozen" in fault for fault in said[3:])
    assert not any(robot.drive([0] * 5, bystander))


def test_odometry_that_is_published_more_often_than_it_is_measured_is_not_frozen():
    robot = Robot(0.01)
    slow = {"odometry": lambda motion: motion._replace(position=motion.position.real // 0.3 * 0.3 + 0j)}
    assert not any(robot.drive([1] * 30, bystander, **slow))


@pytest.mark.parametrize("frames", [3, 10, 20])
def test_frames_from_the_future_are_faults_and_are_never_used(frames):
    robot = Robot(0.01)
    robot.drive([1] * 5, bystander)
    said = robot.drive([1] * 40, bystander, detector=lambda seen: seen._replace(stamp=seen.stamp + frames * FRAME))
    assert all("ahead of the clock" in fault for fault in said[1:]) and len(robot.sights) == 5
    assert not any(robot.drive([1] * 5, bystander)[1:]) and len(robot.sights) == 10


def test_after_a_jump_in_time_a_frame_may_come_before_the_clock_and_the_odometry():
    robot = Robot()
    robot.drive([1] * 5, bystander)
    later = robot.motion._replace(stamp=robot.motion.stamp + 50 * FRAME)
    robot.send(robot.last._replace(stamp=later.stamp))
    robot.intake.on_odometry(later)
    assert not any(robot.said) and robot.sights[-1].robot.stamp == later.stamp


def test_everyone_absurdly_far_is_a_fault_and_one_person_is_not():
    robot = Robot()
    assert "pixels or millimetres" in robot.drive([0], lambda time: [2300 + 400j, 900])[0]
    assert not any(robot.drive([0], lambda time: [2300 + 400j, 60]))


def test_without_numbered_messages_a_second_publisher_is_enough_for_a_fault():
    robot = Robot()
    robot.drive([0], bystander)
    robot.send(robot.last, sender=Sender(publishers=2))
    assert "2 publishers send on people/poses" in robot.said[-1]


def test_two_sensors_give_everyone_once_at_the_right_speed():
    """The second sees 30 ms earlier and 10 cm off. One person walks from the first's view into the second's."""
    robot, camera = Robot(world=dataclasses.replace(WORLD, sensor=Sensor())), MarkerSource()
    robot.intake.on_odometry(robot.motion)
    for _ in range(40):
        walker = 1j * (robot.time + 0.1 - 2) + 3
        robot.drive([0], lambda time, walker=walker: [-2] + [walker] * (walker.imag < 0.5))
        seen = robot.detect([5 + 5j] + [walker + 0.1 - 0.03j] * (walker.imag > -0.5))
        robot.send(seen._replace(stamp=seen.stamp - 30_000_000, frame="camera"), camera)
    assert not any(robot.said) and {len(sight.people.ids) for sight in robot.sights[2:]} == {3}
    for sight in robot.sights[5:]:
        assert sorted(sight.people.velocities.imag) == pytest.approx([0, 0, 1], abs=1e-6)


def test_a_fault_of_either_sensor_holds_until_that_one_is_sound():
    robot, camera = Robot(), MarkerSource()
    for _ in range(5):
        robot.drive([0], bystander)
        robot.send(robot.last, camera)
    robot.intake.on_unreadable(camera, "it holds NaN")
    assert robot.drive([0, 0], bystander) == ["it holds NaN"] * 2
    robot.send(robot.detect([2]), camera)
    assert robot.drive([0], bystander) == [""]
