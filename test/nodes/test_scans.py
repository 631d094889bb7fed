"""The features node with a lidar."""

import dataclasses

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray
from sensor_msgs.msg import LaserScan
from visualization_msgs.msg import MarkerArray

from deepdecs_ros.mobile.features import FEATURES
from deepdecs_ros.mobile.world import Sensor
from deepdecs_ros.nodes import messages
from support.braking_bundle import WORLD, braking_bundle
from support.feed import FRAME, Feed, odometry, poses
from support.scans import MadeUpLidar, shins

WALLS = [(-2 + 0.5j, 1 + 0.5j), (-2 - 3j, 7 - 3j)]


def feed_of(probe, tmp_path, **parameters):
    world = dataclasses.replace(WORLD, sensor=Sensor(noise=0.01, field_of_view=270.0, scan=2))
    braking_bundle(world).save(tmp_path / "bundle")
    return Feed(probe, tmp_path / "bundle", **parameters)


def scan(stamp, fields, frame="base_link"):
    fields = fields | {"ranges": fields["ranges"].tolist()}
    return "scan", LaserScan(header=messages.header(stamp, frame), **fields)


def column(rows, name):
    return rows[1:, FEATURES.index(name)]


def test_a_lidar_that_hangs_backwards_shows_a_walker_and_the_walls(probe, tmp_path):
    feed = feed_of(probe, tmp_path, sensor_frame="laser", sensor_pose=[0.1, 0.0, 0.2, np.pi, 0.0, np.pi])
    shown = probe.record(MarkerArray, "/robot/view", lambda message: {one.ns: one.points for one in message.markers})
    lidar, start = MadeUpLidar(upside_down=True), probe.now()
    for frame in range(14):
        stamp, time = start + frame * FRAME, frame / 10
        fields = lidar.fields(0.1, np.pi, WALLS, [7.0, *shins(2 - 2.3j + 1j * time, 1j, time)])
        rows = feed.send(("odom", odometry(stamp)), scan(stamp, fields, "laser"))
    assert column(rows, "ahead") == pytest.approx(2 / 2, abs=0.05)
    assert column(rows, "walking_speed") == pytest.approx(1, abs=0.2)
    probe.until(lambda: len(shown) == 14, "it shows every frame")
    places = {name: np.array([complex(one.x, one.y) for one in points]) for name, points in shown[-1].items()}
    assert places["people"] == pytest.approx([2 - 1j], abs=0.1)
    assert np.abs(places["static_obstacle"] - 0.5j).min() < 0.1 < np.abs(places["static_obstacle"] - (2 - 1j)).min()


def test_a_bad_scan_of_either_lidar_stops_the_robot_until_it_is_good_again(probe, tmp_path):
    feed = feed_of(probe, tmp_path, sensor_frame="rear", sensor_pose=[0.0, 0.0, np.pi])
    lidar, start, seen = MadeUpLidar(360, 180), probe.now(), []
    for frame in range(12):
        stamp = start + frame * FRAME
        front, rear = (lidar.fields(0, heading, WALLS, [1.5]) for heading in (0, np.pi))
        if 4 <= frame < 8:
            rear["ranges"][:] = np.nan
        probe.deliver("/robot/odom", odometry(stamp))
        feed.send(scan(stamp, front))
        seen.append(feed.last.header.frame_id)
        probe.deliver("/robot/scan", scan(stamp, rear, "rear")[1])
    assert ["mostly invalid" in one for one in seen] == [False] * 5 + [True] * 4 + [False] * 3


@pytest.mark.parametrize(
    ("lidar", "breach"),
    [(MadeUpLidar(360, 180), "a view of 180°"), (MadeUpLidar(range_max=3.5), "3.5 m"), (None, "no scans")],
)
def test_a_lidar_that_sees_less_than_the_study_s_is_outside_the_guarantee(probe, tmp_path, lidar, breach):
    said = probe.record(DiagnosticArray, "/diagnostics", lambda message: message.status[0].message)
    feed, stamp = feed_of(probe, tmp_path), probe.now()
    seen = scan(stamp, lidar.fields(0, 0, WALLS, [])) if lidar else ("people/poses", poses(stamp, []))
    feed.send(("odom", odometry(stamp)), seen)
    probe.until(lambda: any(breach in one for one in said), "it warns")


def test_a_bundle_for_a_detector_does_not_listen_to_the_lidar(probe, tmp_path):
    braking_bundle().save(tmp_path / "bundle")
    feed, stamp = Feed(probe, tmp_path / "bundle"), probe.now()
    feed.send(("odom", odometry(stamp)), ("people/poses", poses(stamp, [])))
    assert not probe.node.count_subscribers("/robot/scan")


@pytest.mark.parametrize(
    ("beams_a_degree", "words"),
    [(None, "for a people detector, but only /robot/scan"), (2, "for a lidar, but there are no scans on /robot/scan")],
)
def test_the_gate_says_so_if_the_bundle_is_for_the_other_sensor(probe, tmp_path, beams_a_degree, words):
    braking_bundle(dataclasses.replace(WORLD, sensor=Sensor(scan=beams_a_degree))).save(tmp_path / "bundle")
    probe.host_deployment("/robot", tmp_path / "bundle")
    statuses = probe.record(DiagnosticArray, "/robot/gate_status", messages.status_from)

    def publish():
        stamp = probe.now()
        other = (
            ("people/poses", poses(stamp, [])) if beams_a_degree else scan(stamp, MadeUpLidar().fields(0, 0, [], []))
        )
        for topic, message in (("odom", odometry(stamp)), other):
            probe.publish(f"/robot/{topic}", message)

    probe.every(0.1, publish)
    probe.until(lambda: len(statuses) > 10 and all(words in one.reason for one in statuses[-10:]), "it keeps saying so")
    assert statuses[-1].state.stops


@pytest.mark.parametrize("empty", [np.inf, np.nan])
def test_no_return_may_be_the_number_that_ros_makes_of_inf_or_nan(probe, tmp_path, empty):
    feed, stamp = feed_of(probe, tmp_path, no_return=empty), probe.now()
    fields = MadeUpLidar().fields(0, 0, [], [])
    fields["ranges"][:] = empty
    assert np.isfinite(feed.send(("odom", odometry(stamp)), scan(stamp, fields))).all()
