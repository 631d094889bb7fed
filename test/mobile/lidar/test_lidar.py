"""Which scans a live lidar is trusted with."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.footprint import Footprint
from deepdecs_ros.mobile.lidar.driver import Beams, Lidar, no_return_of, range_of
from deepdecs_ros.mobile.lidar.scan import cut
from deepdecs_ros.mobile.odometry import Motion, Pose
from deepdecs_ros.mobile.sources.scans import ScanSource
from deepdecs_ros.mobile.world import Sensor
from support.braking_bundle import WORLD
from support.scans import ROOM, MadeUpLidar, outline, shins

DISC = Footprint(radius=0.3)


def placed(lidar, message, time=0.0, x=0.0, roll=0.0, yaw=0.0):
    return lidar.scans(
        Beams.of(message), Pose.from_angles(x, 0, 0, roll, 0, yaw), Motion(round(time * 1e9), x + 0j, yaw)
    )


@pytest.mark.parametrize("upside_down", [False, True])
@pytest.mark.parametrize("clockwise", [False, True])
def test_a_post_is_where_it_is_however_the_lidar_is_mounted(upside_down, clockwise):
    message = MadeUpLidar(degrees=270, upside_down=upside_down).message(1, 0.7, [], [2 + 2j])
    if clockwise:
        message.ranges, message.angle_min = message.ranges[::-1], message.angle_max
        message.angle_increment *= -1
    pieces = cut(placed(Lidar(DISC, Sensor()), message, x=1, roll=np.pi * upside_down, yaw=0.7))
    assert pieces.middles == pytest.approx([2 + 2j], abs=0.06)


def test_invalid_ranges_and_the_robots_own_body_are_nothing():
    message = MadeUpLidar().message(0, 0, [], [2])
    message.ranges[:100], message.ranges[100:200], message.ranges[200:220] = np.nan, 0.001, -np.inf
    message.ranges[500:520], message.ranges[600:650] = 0.2, message.range_max
    assert cut(placed(Lidar(DISC, Sensor()), message)).middles == pytest.approx([2], abs=0.06)


def test_a_leg_beside_a_rectangular_robot_is_not_taken_for_its_body():
    footprint = Footprint.polygon([[0.45, 0.3], [0.45, -0.3], [-0.45, -0.3], [-0.45, 0.3]])
    message = MadeUpLidar().message(0, 1.0, [], np.exp(1j) * np.array([0.42j, 0.42]))
    assert cut(placed(Lidar(footprint, Sensor()), message, yaw=1.0)).middles == pytest.approx(
        [0.38j * np.exp(1j)], abs=0.02
    )


def test_a_scan_may_have_a_few_more_beams_than_the_first():
    lidar = Lidar(DISC, Sensor())
    for beams in (450, 456, 444):
        scans = placed(lidar, MadeUpLidar(beams).message(0, 0, [], [-1 + 1j]))
        assert scans.beams == 450
        assert cut(scans).middles == pytest.approx([-1 + 1j], abs=0.06)


@pytest.mark.parametrize("value", [np.nan, 0, -np.inf, 0.1])
def test_a_scan_that_is_mostly_invalid_is_a_fault(value):
    message = MadeUpLidar().message(0, 0, ROOM)
    message.ranges[:650], message.ranges[700] = value, np.inf
    with pytest.raises(InputError, match="mostly invalid"):
        placed(Lidar(DISC, Sensor()), message)


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("ranges", [], "0 ranges"),
        ("angle_increment", 0.5, "radians"),
        ("angle_increment", 0.0, "radians"),
        ("angle_min", np.nan, "radians"),
        ("range_min", np.nan, "range_min"),
    ],
)
def test_a_scan_that_makes_no_sense_is_named(field, value, cause):
    message = MadeUpLidar().message(0, 0, ROOM)
    setattr(message, field, value)
    with pytest.raises(InputError, match=cause):
        placed(Lidar(DISC, Sensor()), message)


def test_a_tilted_lidar_is_a_fault():
    with pytest.raises(InputError, match="tilted by 30"):
        placed(Lidar(DISC, Sensor()), MadeUpLidar().message(0, 0, ROOM), roll=np.radians(30))


def faults(messages, places):
    """Whether each scan is refused as frozen."""
    lidar, refused = Lidar(DISC, Sensor()), []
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
    assert cut(placed(Lidar(DISC, Sensor()), message)).middles == pytest.approx([0.45], abs=0.01)


@pytest.mark.parametrize("no_return", ["inf", "zero"])
def test_a_covered_front_is_unknown_and_so_is_a_rear_that_the_study_crops_from_an_ambiguous_driver(no_return):
    source = ScanSource(dataclasses.replace(WORLD, sensor=Sensor(field_of_view=270, scan=2)), no_return)
    message = from_driver(no_return)[0]
    message.header = SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=0), frame_id="laser")
    message.ranges[300:420] = 0.1
    ranges = source.readings(source.read(message), Pose.in_plane(0j, 0.0), Motion(10**9, 0j, 0.0)).ranges[0]
    assert not ranges[300:420].any()
    assert (ranges[:85] == (np.inf if no_return == "inf" else 0)).all()
    assert (ranges[95:200] == np.inf).all()


HALL = [(-9 + 2j, 9 + 2j), (3 - 4j, 3 - 1j)]


def from_driver(no_return, x=0.0, walls=HALL):
    """And the same scan by REP 117."""
    standard, message = (MadeUpLidar().message(x, 0, walls, [2]) for _ in range(2))
    returns = np.flatnonzero(np.isfinite(standard.ranges))
    message.ranges[np.isinf(message.ranges)] = {"inf": np.inf, "zero": 0}.get(no_return, np.nan)
    if no_return == "absent":
        message.ranges, message.range_max = message.ranges[returns[0] : returns[-1] + 1], 100.0
        message.angle_min += returns[0] * message.angle_increment
    return message, standard


@pytest.mark.parametrize("no_return", ["inf", "zero", "nan", "absent"])
def test_every_driver_gives_the_standard_scan_and_is_recognised_in_a_recording(no_return):
    lidar, recording = Lidar(DISC, Sensor(no_return=no_return)), []
    for x in (0, 0.5, 1, -1):
        message, standard = from_driver(no_return, x)
        scans = placed(lidar, message, x=x)
        assert np.array_equal(scans.ranges[0], standard.ranges)
        assert (scans.first_angles[0], scans.range_min, scans.range_max) == pytest.approx((-np.pi, 0.05, 8))
        recording.append(Beams.of(message))
    assert no_return_of(recording) == no_return
    assert range_of(recording) == pytest.approx(8)


@pytest.mark.parametrize(
    ("setting", "driver"),
    [("inf", "zero"), ("inf", "nan"), ("inf", "absent"), ("zero", "inf"), ("nan", "zero"), ("nan", "absent")],
)
def test_a_wrong_no_return_is_an_error_that_names_the_right_one(setting, driver):
    lidar, errors = Lidar(DISC, Sensor(no_return=setting)), []
    for x in (0, 0.5, 1, -1):
        try:
            placed(lidar, from_driver(driver, x, [HALL[1], (-1 + 2j, 1 + 2j)])[0], x=x)
        except InputError as error:
            errors.append(str(error))
    assert errors
    assert all(error.endswith(f"no_return:={driver}") for error in errors)


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize(("walls", "lost"), [(ROOM, 180), (HALL, 400)])
def test_a_lost_sector_is_unknown_and_draws_no_error(value, walls, lost):
    lidar, recording = Lidar(DISC, Sensor()), []
    for x in (0, 0.5):
        message = MadeUpLidar().message(x, 0, walls)
        message.ranges[100 : 100 + lost] = value
        assert np.flatnonzero(placed(lidar, message, x=x).ranges[0] == 0).tolist() == list(range(100, 100 + lost))
        recording.append(Beams.of(message))
    assert no_return_of(recording) == "inf"


def test_a_sector_that_a_standard_driver_leaves_out_is_unknown():
    lidar, message = Lidar(DISC, Sensor()), MadeUpLidar().message(0, 0, HALL)
    whole = placed(lidar, message).ranges[0]
    message.ranges = message.ranges[:500]
    assert np.array_equal(placed(lidar, message).ranges[0], np.append(whole[:500], np.zeros(220)))


@pytest.mark.parametrize("range_max", [0.0, np.nan, 100.0, None])
def test_a_wrong_range_max_loses_no_return(range_max):
    lidar = Lidar(DISC, Sensor())
    for post in (1, 2, 3):
        message = MadeUpLidar().message(0, 0, [], [post])
        message.range_max = Beams.of(message).longest if range_max is None else range_max
        scans = placed(lidar, message)
        assert np.array_equal(scans.ranges[0], message.ranges)
    assert scans.range_max == 8


def test_a_long_range_lidar_with_a_cropped_sector_in_a_large_room_draws_no_error():
    message = MadeUpLidar(range_max=30).message(0, 0, outline(-9 - 9j, 9 - 9j, 9 + 9j, -9 + 9j))
    message.ranges[100:200] = np.nan
    assert np.count_nonzero(placed(Lidar(DISC, Sensor()), message).ranges == 0) == 100
