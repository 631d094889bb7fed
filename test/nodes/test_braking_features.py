"""The features node with a bundle for a robot that brakes."""

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PointStamped, Twist, TwistStamped
from std_msgs.msg import Bool
from visualization_msgs.msg import MarkerArray

from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.features import FeatureExtractor
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.scenes import Points, Poses
from deepdecs_ros.mobile.tracker import DetectionTracker
from deepdecs_ros.monitors.messages import read_label
from deepdecs_ros.nodes import messages
from support.braking_bundle import WORLD, braking_bundle
from support.feed import FRAME, Feed, flat, markers, poses


@pytest.fixture
def feed(probe, tmp_path):
    braking_bundle().save(tmp_path / "bundle")
    return Feed(probe, tmp_path / "bundle")


def command(kind, speed, turn_rate=0.0):
    message = kind()
    twist = getattr(message, "twist", message)
    twist.linear.x, twist.angular.z = speed, turn_rate
    return message


def odometry(stamp, position=0j, speed=0.0):
    return "odom", messages.odometry_message(Motion(stamp, position, 0.0, complex(speed)), "odom", "base_link")


@pytest.mark.parametrize("kind", [Twist, TwistStamped])
def test_it_observes_by_the_asked_arc_the_robot_s_speed_and_the_gate_s_output(probe, feed, kind):
    in_the_way = probe.record(PointStamped, "/robot/in_the_way", lambda message: message.point)
    shown = probe.record(MarkerArray, "/robot/view", lambda message: {one.ns: one.points for one in message.markers})
    expected, person = FeatureExtractor(WORLD, DetectionTracker(WORLD)), 2.5 + 0.3j
    for topic in ("cmd_vel_in", "cmd_vel"):
        probe.deliver(f"/robot/{topic}", command(kind, 0.0))
    start = probe.now() - 20 * FRAME
    for frame in range(8):
        stamp, place, order = start + frame * FRAME, 0.05 * frame + 0j, 0.8 - 0.1 * frame
        commands = [("cmd_vel_in", command(kind, 0.8, 0.1)), ("cmd_vel", command(kind, order))]
        rows = feed.send(*commands, odometry(stamp, place, 0.5), ("people/poses", poses(stamp, flat([person]))))
        robot, readings = Poses(np.array([place]), np.array([1 + 0j])), Points(np.array([0]), np.array([person]))
        seen = expected.observe(0.1, robot, 0.5, readings, Command(0.8 + 0j, 0.1), order)
        assert len(rows) > 1 and rows == pytest.approx(seen.observation, abs=1e-5)
    assert feed.send(("people/poses", poses(stamp, flat([person])))).tolist() == rows.tolist()
    probe.until(lambda: in_the_way and shown, "it says who is in the way")
    assert (in_the_way[0].x, in_the_way[0].y) == pytest.approx((2.5, 0.3))
    assert shown[-1]["way"][-1].y == pytest.approx(8 * (1 - np.cos(0.3)))


def test_whom_only_a_second_sensor_sees_is_reckoned_with_until_it_falls_silent(probe, feed):
    start = probe.now()
    for frame in range(6):
        stamp = start + frame * FRAME
        rows = feed.send(odometry(stamp), ("people/poses", poses(stamp, [])), ("people/markers", markers(stamp, [1.5])))
    assert len(rows) > 1
    for stamp in range(start + 6 * FRAME, start + 13 * FRAME, FRAME):
        rows = feed.send(odometry(stamp), ("people/poses", poses(stamp, [])))
    assert np.isnan(rows).all() and "people/markers in 'odom' has fallen silent" in feed.last.header.frame_id


def test_nothing_is_labelled_while_the_gate_is_stood_down(probe, feed):
    labels, start = probe.record(DiagnosticArray, "/robot/truth", read_label), probe.now()
    for frame in range(31):
        stamp, stood_down = start + frame * FRAME, 10 <= frame < 20 or frame == 30
        feed.send(("stood_down", Bool(data=stood_down)), odometry(stamp), ("people/poses", poses(stamp, [])))
    probe.until(lambda: len(labels) >= 18, "the labels have come")
    assert [(label.stamp - start) // FRAME for label in labels] == [*range(9), *range(20, 29)]


def test_it_warns_of_brakes_that_are_weak(probe, feed):
    """The robot brakes at half the study's rate."""
    start, place = probe.now() + 10_000 * FRAME, 0j
    probe.deliver("/robot/cmd_vel", command(Twist, 1.0))
    for frame in range(45):
        stamp, speed = start + frame * FRAME, min(max(2 - 0.05 * frame, 0.0), 1.0)
        place += speed / 10
        order = [("cmd_vel", command(Twist, float(frame < 20)))] * (frame <= 20)
        feed.send(odometry(stamp, place, speed), *order, ("people/poses", poses(stamp, [])))
    probe.until_reported("/robot/features", "braking from 1.00 to 0.00 m/s overshot")


def test_a_detector_that_is_turned_is_a_fault(probe, feed):
    """Someone stands 4 m ahead, and is reported as far behind."""
    start = probe.now() + 10_000 * FRAME
    for frame in range(28):
        stamp, place = start + frame * FRAME, frame / 10 + 0j
        for topic, message in (
            odometry(stamp, place, 1.0),
            ("people/poses", poses(stamp, flat([place - 4]), "base_link")),
        ):
            probe.deliver(f"/robot/{topic}", message)
    probe.until_reported("/robot/features", "may be turned by 180°")


def test_a_frame_is_observed_by_the_newest_of_the_commands_that_wait_with_it(probe, feed):
    expected, person, start = FeatureExtractor(WORLD, DetectionTracker(WORLD)), 2.5 + 0.3j, probe.now() - 20 * FRAME
    robot, readings = Poses(np.array([0j]), np.array([1 + 0j])), Points(np.array([0]), np.array([person]))
    for topic in ("cmd_vel_in", "cmd_vel"):
        probe.deliver(f"/robot/{topic}", command(Twist, 0.0))
    for frame, (asked, order) in enumerate([(0.6, 0.3), (0.8, 0.7), (1.0, 0.9)]):
        stamp = start + frame * FRAME
        probe.deliver("/robot/odom", odometry(stamp)[1])
        # The node gets no turn between these and the frame, as on a computer that is behind.
        for topic, speed in (("cmd_vel", 0.1), ("cmd_vel", order), ("cmd_vel_in", 0.2), ("cmd_vel_in", asked)):
            probe.publish(f"/robot/{topic}", command(Twist, speed))
        rows = feed.send(("people/poses", poses(stamp, flat([person]))))
        seen = expected.observe(0.1, robot, 0.0, readings, Command(asked + 0j, 0.0), order)
        assert len(rows) > 1 and rows == pytest.approx(seen.observation, abs=1e-5)
