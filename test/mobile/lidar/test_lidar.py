"""Which scans a live lidar is trusted with."""

import contextlib
from types import SimpleNamespace

import numpy as np
import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.lidar.driver import Beams, Lidar
from deepdecs_ros.mobile.lidar.scan import cut
from deepdecs_ros.mobile.odometry import Motion
from deepdecs_ros.mobile.poses import Pose
from deepdecs_ros.mobile.sources.scans import ScanSource
from support.braking_bundle import WORLD
from support.scans import ROOM, MadeUpLidar, shins


def placed(lidar, message, time=0.0, x=0.0, roll=0.0, yaw=0.0):
    return lidar.scans(time, Beams.of(message), Pose.from_angles(x, 0, 0, roll, 0, yaw), complex(x))


@pytest.mark.parametrize("upside_down", [False, True])
@pytest.mark.parametrize("clockwise", [False, True])
def test_a_post_is_where_it_is_however_the_lidar_is_mounted(upside_down, clockwise):
    message = MadeUpLidar(degrees=270, upside_down=upside_down).message(1, 0.7, [], [2 + 2j])
    if clockwise:
        message.ranges, message.angle_min = message.ranges[::-1], message.angle_max
        message.angle_increment *= -1
    pieces = cut(placed(Lidar(0.3), message, x=1, roll=np.pi * upside_down, yaw=0.7))
    assert pieces.middles == pytest.approx([2 + 2j], abs=0.06)


def test_invalid_ranges_and_the_robots_own_body_are_nothing():
    message = MadeUpLidar().message(0, 0, [], [2])
    message.ranges[:100], message.ranges[100:200], message.ranges[200:220] = np.nan, 0.001, -np.inf
    message.ranges[500:520], message.ranges[600:650] = 0.2, message.range_max
    assert cut(placed(Lidar(0.3), message)).middles == pytest.approx([2], abs=0.06)


def test_a_scan_may_have_a_few_more_beams_than_the_first():
    lidar = Lidar(0.3)
    for beams in (450, 456, 444):
        scans = placed(lidar, MadeUpLidar(beams).message(0, 0, [], [-1 + 1j]))
        assert scans.beams == 450
        assert cut(scans).middles == pytest.approx([-1 + 1j], abs=0.06)


@pytest.mark.parametrize("value", [np.nan, 0, -np.inf, 0.1])
def test_a_scan_that_is_mostly_invalid_is_a_fault(value):
    message = MadeUpLidar().message(0, 0, ROOM)
    message.ranges[:650] = value
    with pytest.raises(InputError, match="mostly invalid"):
        placed(Lidar(0.3), message)


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("ranges", [], "0 ranges"),
        ("angle_increment", 0.5, "radians"),
        ("angle_increment", 0.0, "radians"),
        ("angle_min", np.nan, "radians"),
        ("range_max", 0.0, "range_max"),
    ],
)
def test_a_scan_that_makes_no_sense_is_named(field, value, cause):
    message = MadeUpLidar().message(0, 0, ROOM)
    setattr(message, field, value)
    with pytest.raises(InputError, match=cause):
        Beams.of(message)


def test_a_tilted_lidar_is_a_fault():
    with pytest.raises(InputError, match="tilted by 30"):
        placed(Lidar(0.3), MadeUpLidar().message(0, 0, ROOM), roll=np.radians(30))


def faults(messages, places):
    """Whether each scan is refused as frozen."""
    lidar, refused = Lidar(0.3), []
    for number, (message, x) in enumerate(zip(messages, places, strict=True)):
        try:
            placed(lidar, message, number / 10, x)
            refused.append(False)
        except InputError as error:
            refused.append("frozen" in str(error))
    return refused


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_scan_that_repeats_while_the_robot_drives_is_a_fault_until_it_changes(noise):
    lidar, places = MadeUpLidar(noise=noise), np.minimum(0.026 * np.arange(20), 0.3)
    messages = [lidar.message(x, 0, ROOM) for x in places]
    messages[5:19] = [messages[4]] * 14
    assert faults(messages, places) == [False] * 7 + [True] * 12 + [False]


def test_a_noisy_lidar_that_repeats_is_a_fault_on_a_robot_that_stands():
    lidar = MadeUpLidar()
    messages = [lidar.message(0, 0, ROOM) for _ in range(3)]
    assert faults(messages + messages[-1:] * 6, [0] * 9) == [False] * 7 + [True] * 2


@pytest.mark.parametrize("walls", [ROOM, []])
def test_a_simulator_without_noise_may_stand_while_someone_comes_and_stays(walls):
    lidar = MadeUpLidar(noise=0)
    messages = [lidar.message(0, 0, walls, shins(3 - min(t, 2), -1.0 * (t < 2), t)) for t in np.arange(0, 4, 0.1)]
    assert not any(faults(messages, [0] * 40))


@pytest.mark.parametrize("walls", [[(-99 + 0.5j, 99 + 0.5j), (-99 - 1j, 99 - 1j)], []])
def test_a_simulator_without_noise_may_drive_where_nothing_changes(walls):
    message = MadeUpLidar(noise=0).message(0, 0, walls)
    assert not any(faults([message] * 30, 0.1 * np.arange(30)))


def test_what_is_too_close_to_measure_may_still_be_outside_the_robot():
    message = MadeUpLidar().message(0, 0, [])
    message.range_min, message.ranges[355:366] = 0.45, -np.inf
    assert cut(placed(Lidar(0.3), message)).middles == pytest.approx([0.45], abs=0.01)


@pytest.mark.parametrize(
    ("covered", "is_fault"), [(slice(300, 420), True), (slice(355, 365), False), (slice(250), False)]
)
def test_a_lidar_whose_front_stays_covered_is_a_fault_but_a_strut_or_the_body_behind_is_not(covered, is_fault):
    source, lidar, outcome = ScanSource(WORLD), MadeUpLidar(), pytest.raises(InputError, match="view ahead is blocked")
    with outcome if is_fault else contextlib.nullcontext():
        for frame in range(7):
            message = lidar.message(0, 0, ROOM)
            message.header = SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=frame * 10**8), frame_id="laser")
            message.ranges[covered] = 0.1
            detections = source.read(message)
            source.readings(detections, Pose.in_plane(0j, 0.0), Motion(detections.stamp, 0j, 0.0))
    assert frame == (5 if is_fault else 6)
