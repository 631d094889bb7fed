"""The features node and the gate with a crowd bundle, fed one frame at a time."""

import cmath
import dataclasses
import math

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Point, Pose, PoseArray, TransformStamped, Twist, TwistStamped
from scipy.spatial.transform import Rotation
from visualization_msgs.msg import Marker, MarkerArray

from deepdecs_ros.bundle.format2 import features
from deepdecs_ros.mobile.line_tracker import Tracker
from deepdecs_ros.mobile.world import Sensor
from deepdecs_ros.nodes import messages
from deepdecs_ros.nodes.controller import ControllerNode
from deepdecs_ros.nodes.features import FeatureNode
from support import ROBOT_BUNDLE
from support.crowd_bundle import WORLD, saved_crowd_bundle
from support.feed import FRAME, START, Feed, flat, markers, odometry, poses

#: A camera's optical frame, looking a little to the left: z is ahead and y is down.
CAMERA = [0.2, 0.1, 0.9, -math.pi / 2, 0.0, 0.3 - math.pi / 2]


@pytest.fixture
def bundle(tmp_path):
    return saved_crowd_bundle(tmp_path / "crowd.bundle")


@pytest.mark.parametrize("ids", [False, True])
def test_in_any_order_and_resent_a_frame_gives_what_the_tracker_gives(probe, tmp_path, ids):
    world = dataclasses.replace(WORLD, sensor=Sensor(ids=ids))
    feed, random = Feed(probe, saved_crowd_bundle(tmp_path / "b", world)), np.random.default_rng(0)
    labels = probe.record(DiagnosticArray, "/robot/truth", messages.stamp_of)
    tracker, starts = Tracker(world), np.array([3 + 1j, 2 - 2j, 30 + 0j])
    for frame in [*range(25), *range(70, 75)]:
        stamp, robot, heading = START + frame * FRAME, (frame % 70) * 0.1 + 0j, 0.1 * (frame >= 70)
        positions = (starts + (frame % 70) * 0.05j + random.normal(0, 0.02, 3))[: 3 * (frame != 7)]
        people = tracker.update(frame / 10, robot, positions, np.arange(len(positions)) if ids else None)
        pairs = [("odom", odometry(stamp, robot, heading)), ("people/markers", markers(stamp, positions))]
        for _ in range(1 + (frame % 4 == 0)):
            rows = feed.send(*pairs[:: 1 if frame % 2 else -1])
            assert rows == pytest.approx(features.observation(world, people, robot, cmath.rect(1, heading)), abs=1e-6)
            assert (messages.stamp_of(feed.last), messages.encounter_of(feed.last)[0]) == (stamp, "bearing_0")
    assert len(rows) == 3
    assert labels[:3] == [START, START + FRAME, START + 2 * FRAME]


def drive_past_someone_who_stands(feed, send):
    """The robot drives round a circle. Odometry is newer than the detections, and never has their stamp."""
    person, mounting = 2.5 + 1.5j, Rotation.from_euler("xyz", CAMERA[3:])

    def robot_at(seconds):
        return 2j - 2j * cmath.rect(1, seconds / 2), seconds / 2

    odom = (("odom", odometry(START + tick * 30_000_000, *robot_at(tick * 0.03))) for tick in range(99))
    for frame in range(1, 12):
        position, heading = robot_at(frame / 10 - 0.095)
        offset = (person - position) * cmath.rect(1, -heading)
        x, y, z = mounting.inv().apply(np.array([offset.real, offset.imag, 1.0]) - CAMERA[:3])
        stamp = START + frame * FRAME - 95_000_000
        rows = feed.send(*(next(odom) for _ in range(4)), send(stamp, Point(x=x, y=y, z=z)))
    ahead, aside, speed_ahead, speed_aside = 2 * rows[1, :4]
    assert (ahead, aside) == pytest.approx((offset.real, abs(offset.imag)), abs=0.002)
    assert math.hypot(speed_ahead, speed_aside) < 0.005


def as_poses(stamp, point):
    return "people/poses", poses(stamp, [point], "camera")


def test_sensor_pose_places_detections_at_their_own_stamp(probe, bundle):
    drive_past_someone_who_stands(Feed(probe, bundle, sensor_frame="camera", sensor_pose=CAMERA), as_poses)


def test_detection_arrays(probe, bundle):
    vision = pytest.importorskip("vision_msgs.msg", reason="vision_msgs comes with ROS 2, and has no wheel")

    def as_boxes(stamp, point):
        box = vision.Detection3D(id="anna", bbox=vision.BoundingBox3D(center=Pose(position=point)))
        return "people/detections", vision.Detection3DArray(header=messages.header(stamp, "camera"), detections=[box])

    drive_past_someone_who_stands(Feed(probe, bundle, sensor_frame="camera", sensor_pose=CAMERA), as_boxes)


def transform(parent, child, pose, stamp=0):
    message = TransformStamped(header=messages.header(stamp, parent), child_frame_id=child)
    shift, turn = message.transform.translation, message.transform.rotation
    shift.x, shift.y, shift.z = pose[:3]
    turn.x, turn.y, turn.z, turn.w = Rotation.from_euler("xyz", pose[3:]).as_quat()
    return message


def test_tf2_places_a_sensor_and_the_map(probe, bundle):
    tf2_ros = pytest.importorskip("tf2_ros", reason="tf2_ros comes with ROS 2, and has no wheel")
    feed = Feed(probe, bundle)
    tf2_ros.StaticTransformBroadcaster(probe.node).sendTransform(transform("base_link", "camera", CAMERA))
    before = START - 100 * FRAME
    while np.isnan(feed.send(("odom", odometry(before)), as_poses(before, Point(z=99.0)))).any():
        assert "unknown frame 'camera'" in feed.last.header.frame_id
    drive_past_someone_who_stands(feed, as_poses)

    # The map lies 10 m behind and drifts. The detections come before the transform that they need.
    stamp = START + 100 * FRAME
    broadcaster = tf2_ros.TransformBroadcaster(probe.node)
    broadcaster.sendTransform(transform("map", "odom", [10.0, 0.0, 0.0, 0.0, 0.0, 0.0], stamp - FRAME))
    probe.settle()
    for topic, message in (("odom", odometry(stamp)), ("people/poses", poses(stamp, flat([12.5]), "map"))):
        probe.deliver(f"/robot/{topic}", message)
    probe.until_reported("/robot/features", "tf has no pose of the frame 'map'")
    broadcaster.sendTransform(transform("map", "odom", [11.0, 0.0, 0.0, 0.0, 0.0, 0.0], stamp + FRAME))
    probe.settle()
    assert 2 * feed.send(("odom", odometry(stamp + FRAME)))[1, 0] == pytest.approx(2.0)


def test_what_cannot_be_placed_is_a_fault_with_its_cause(probe, bundle):
    feed = Feed(probe, bundle)
    feed.send(("odom", odometry(START)), ("people/poses", poses(START, flat([1]))))
    faults = {
        "unknown frame 'sonar'": poses(START, [], "sonar"),
        "no frame_id": poses(START, flat([1]), ""),
        "NaN": poses(START, flat([math.nan])),
        "1,001 detections at once": poses(START, flat([1] * 1001)),
        "no odom for the time of the detections, 10 s before": poses(START - 100 * FRAME, []),
        "is 2,000 m away or more; is that in pixels or millimetres?": poses(START, flat([2000, 3000j])),
    }
    for words, message in faults.items():
        assert np.isnan(feed.send(("people/poses", message))).all()
        assert words in feed.last.header.frame_id
    probe.deliver("/robot/people/poses", poses(START + 50 * FRAME, []))
    probe.until_reported("/robot/features", "stamps are 5 s ahead of the newest odom")


def test_a_sensor_pose_needs_its_frame(probe, bundle):
    assert "sensor_frame must name" in probe.host(FeatureNode, "/a", bundle=bundle, sensor_pose=CAMERA).failure
    assert "takes x, y, yaw" in probe.host(FeatureNode, "/b", bundle=bundle, sensor_pose=[1.0]).failure


def test_the_controller_will_not_pretend_to_stop_on_a_promise_that_nobody_can_watch(probe, tmp_path):
    silent = saved_crowd_bundle(tmp_path / "b", predictions={})
    failure = probe.host(ControllerNode, "/a", bundle=silent, stop_on_broken_promise=True).failure
    assert "stop_on_broken_promise is set, but the bundle makes no promise" in failure


def test_an_empty_marker_array_is_nobody_and_an_obstacle_is_someone(probe, bundle):
    feed, now = Feed(probe, bundle), probe.now()
    probe.deliver("/robot/odom", odometry(now))
    ticking = probe.every(0.02, lambda: probe.publish("/robot/odom", odometry(probe.now())))
    assert feed.send(("people/markers", MarkerArray())).tolist() == [features.NOBODY.tolist()]
    assert now < messages.stamp_of(feed.last) < probe.now()
    ticking.cancel()
    later = probe.now() + 50 * FRAME
    assert 2 * feed.send(("odom", odometry(later)), ("obstacle/odom", odometry(later, 2 + 0j)))[1, 0] == 2


def test_the_paper_s_bundle_takes_the_person_who_will_come_nearest(probe):
    feed = Feed(probe, ROBOT_BUNDLE)
    for frame in range(6):
        stamp, people = START + frame * FRAME, flat([1 + 3j, 8 - 0.1 * frame, -1 + 0.1 * frame])
        row = feed.send(("odom", odometry(stamp)), ("people/poses", poses(stamp, people)))
    assert row[0, [0, 1, 2, 4]] == pytest.approx([0, 0.75, 0.5, 0], abs=1e-6)
    assert abs(row[0, 3]) == pytest.approx(0.5)
    probe.until_reported("/robot/features", "outside the guarantee")


def test_the_gate_follows_the_commands_direction_and_rviz_sees_why(probe, bundle):
    """Someone stands behind the robot."""
    probe.host_deployment("/robot", bundle)
    passed = probe.record(Twist, "/robot/cmd_vel", lambda twist: (twist.linear.x, twist.angular.z))
    shown, wish = {}, Twist()
    probe.record(MarkerArray, "/robot/view", lambda message: shown.update({one.ns: one for one in message.markers}))

    def report():
        stamp = probe.now()
        probe.publish("/robot/odom", odometry(stamp))
        probe.publish("/robot/people/poses", poses(stamp, flat([-1.2]), "base_link"))
        probe.publish("/robot/cmd_vel_in", wish)

    def ask(speed, turn_rate, expected, caption):
        wish.linear.x, wish.angular.z = speed, turn_rate
        passed.clear()
        shown.clear()
        probe.until(lambda: expected in passed and caption in shown.get("caption", Marker()).text, caption)

    probe.every(0.1, report)
    ask(2.0, 0.5, (1.0, 0.25), "slowed from 2.00 to 1.00 m/s: the speed limit\nclear predicted, confident")
    ask(-0.5, 0.0, (0.0, 0.0), "stopped: wait\ncollision predicted, confident")
    assert min(passed)[0] == 0
    assert [(point.x, point.y) for point in shown["people"].points] == [pytest.approx((-1.2, 0))]
    assert shown["way"].points[1].x == pytest.approx(-WORLD.speed * WORLD.horizon)
    ask(0.0, 0.7, (0.0, 0.7), "passing")
    ask(0.5, 0.0, (0.5, 0.0), "passing")


def test_the_features_follow_commands_of_either_type_and_the_gate_names_the_wrong_one(probe, processes, bundle):
    processes.start("gate", "/robot", bundle=bundle)
    feed, wish = Feed(probe, bundle), TwistStamped()
    wish.twist.linear.x = -0.1
    probe.deliver("/robot/cmd_vel_in", wish)
    feed.send(("odom", odometry(START)), ("people/poses", poses(START, [])))
    assert messages.encounter_of(feed.last)[0] == "bearing_180"
    probe.until_reported("/robot/gate", "/robot/cmd_vel_in carries TwistStamped, and this node takes Twist")


def test_with_no_goal_the_paper_s_leg_is_the_way_of_the_command(probe):
    feed, wish = Feed(probe, ROBOT_BUNDLE), Twist()
    behind = [("odom", odometry(START)), ("obstacle/odom", odometry(START, -3 + 0j))]
    assert feed.send(*behind).size == 0
    wish.linear.x = -0.1
    assert feed.send(("cmd_vel_in", wish), *behind)[0, :2] == pytest.approx([0, 0.3], abs=1e-6)
    assert messages.encounter_of(feed.last)[0] == "leg_1/bearing_180"


def test_one_stray_odometry_message_costs_no_tracks_and_a_jump_back_does(probe, bundle):
    feed, watched = Feed(probe, bundle), features.FEATURES.index("watched")

    def frame(number):
        stamp = START + number * FRAME
        return ("odom", odometry(stamp)), ("people/poses", poses(stamp, flat([2])))

    for number in range(5):
        feed.send(*frame(number))
    assert feed.send(("odom", odometry(1)), *frame(5))[1, watched] == pytest.approx(0.5)
    assert [feed.send(*frame(number))[1, watched] for number in (-50, -49)] == pytest.approx([0, 0.1])

    elsewhere = odometry(START)
    elsewhere.header.frame_id = "map"
    assert np.isnan(feed.send(("odom", elsewhere))).all()
    assert "from 'odom' to 'map'" in feed.last.header.frame_id


@pytest.mark.parametrize("among_people", [True, False])
def test_a_slow_robot_is_outside_the_guarantee(probe, bundle, among_people):
    feed, start = Feed(probe, bundle if among_people else ROBOT_BUNDLE), probe.now() + 1000 * FRAME
    for frame in range(20):
        stamp = start + frame * FRAME
        feed.send(("odom", odometry(stamp, frame * 0.026 + 0j)), ("obstacle/odom", odometry(stamp, 50j)))
    probe.until(lambda: any("outside" in text for text in probe.said["/robot/features"]), "it warns")
    assert "outside the guarantee: driving at 0.26 m/s (limits 0.70 to 1.20)" in probe.said["/robot/features"]


def test_a_second_publisher_that_sends_is_a_fault_and_one_that_does_not_is_none(probe, bundle):
    feed, second = Feed(probe, bundle), probe.node.create_publisher(PoseArray, "/robot/people/poses", 10)

    def frame(number):
        stamp = START + number * FRAME
        return feed.send(("odom", odometry(stamp)), ("people/poses", poses(stamp, flat([2]))))

    assert np.isfinite([frame(number) for number in range(3)]).all()
    second.publish(poses(START + 2 * FRAME, []))
    probe.until(lambda: feed.heard[-1] is not feed.last, "the second is heard")
    assert np.isnan(frame(3)).all() and "2 publishers send on people/poses" in feed.last.header.frame_id
    probe.node.destroy_publisher(second)
    probe.until(lambda: probe.node.count_publishers("/robot/people/poses") == 1, "the second has gone")
    assert np.isfinite(frame(4)).all()
