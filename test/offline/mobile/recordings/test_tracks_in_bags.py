import cmath
import random
import sqlite3

import numpy as np
import pytest

from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs_ros.errors import InputError
from support.recordings import (
    EPOCH,
    ROWS,
    assert_walks,
    boxes,
    make,
    markers,
    odometry,
    pose,
    poses,
    read_tracks,
    tf,
    write_bag,
)

TIMES = sorted({row[0] for row in ROWS})
MOUNT, MOUNT_YAW = 0.3 + 0.1j, 0.7
LATE = 0.08


def robot_at(time):
    """Its place and heading on a circle, on which the heading passes through 180°."""
    return 2 + cmath.rect(2.5, 0.3 * time), 0.3 * time + cmath.pi / 2


def in_base(time, point):
    place, heading = robot_at(time)
    return (point - place) * cmath.rect(1, -heading)


def in_laser(time, point):
    return (in_base(time, point) - MOUNT) * cmath.rect(1, -MOUNT_YAW)


def in_camera(time, point):
    """x to the right, y down, z ahead."""
    ahead = in_base(time, point)
    return -ahead.imag, 0.2, ahead.real


def detections(message=poses, frame="odom", seen=lambda _, point: point, topic="/people/poses"):
    shuffle = random.Random(0).shuffle
    for time in TIMES:
        people = [(name, seen(time, complex(x, y))) for at, name, x, y in ROWS if at == time]
        shuffle(people)
        yield time + LATE, topic, message(time, frame, people)


def driving(message=tf, topic="/tf", child="base_link", start=-0.013, end=15.1):
    for time in np.arange(start, end, 0.047):
        place, heading = robot_at(time)
        yield time, topic, message(time, "odom", child, pose(place, cmath.phase(cmath.rect(1, heading))))


LASER = [(0, "/tf_static", tf(-500, "base_link", "laser", pose(MOUNT, MOUNT_YAW)))]


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("message", [poses, markers, boxes])
def test_each_kind_of_message_gives_the_people_at_their_stamps(tmp_path, message, storage):
    bag = write_bag(tmp_path / "bag", detections(message, topic="/tracker/out"), storage)
    file = next(path for path in bag.iterdir() if path.suffix != ".yaml")
    for path in (bag, file, bag / "metadata.yaml"):
        assert_walks(read_tracks(path), start=EPOCH)


@pytest.mark.parametrize("message", [markers, boxes])
def test_a_bag_without_definitions_or_metadata_is_read(tmp_path, message, caplog):
    bag = write_bag(tmp_path / "bag", detections(message, topic="/seen"), "SQLITE3")
    (bag / "metadata.yaml").unlink()
    with sqlite3.connect(bag / "bag.db3") as database:  # as Humble writes it
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3")
    assert_walks(read_tracks(bag), start=EPOCH)
    assert "no metadata.yaml" in caplog.text


@pytest.mark.parametrize(
    ("frame", "seen", "others", "options"),
    [
        ("laser", in_laser, lambda: [*driving(), *LASER], {}),
        ("/laser", in_laser, lambda: [*driving(odometry, "/odom"), *LASER], {}),
        ("laser", in_laser, lambda: driving(odometry, "/robot1/odom"), {"sensor_pose": (0.3, 0.1, MOUNT_YAW)}),
        ("base_link", in_base, lambda: driving(odometry, "/wheels", "base_footprint"), {"odom": "wheels"}),
        ("optical", in_camera, driving, {"sensor_pose": (0, 0, 1, -np.pi / 2, 0, -np.pi / 2)}),
    ],
)
def test_detections_from_a_moving_robot_are_brought_into_its_odometry_frame(tmp_path, frame, seen, others, options):
    bag = write_bag(tmp_path / "bag", [*detections(poses, frame, seen), *others()])
    assert_walks(read_tracks(bag, TrackOptions(**options)), start=EPOCH, tolerance=1e-3)


def test_another_fixed_frame_can_be_asked_for(tmp_path):
    in_map = [(0, "/tf", tf(0, "map", "odom", pose(5 - 2j, 1.0)))]
    bag = write_bag(tmp_path / "bag", [*detections(seen=lambda _, at: (at - 5 + 2j) * cmath.rect(1, -1)), *in_map])
    assert_walks(read_tracks(bag, TrackOptions(frame="map")), start=EPOCH)
    with pytest.raises(InputError, match=r"from 'odom' to 'mapp'; did you mean 'map'"):
        read_tracks(bag, TrackOptions(frame="mapp"))


def test_markers_that_are_numbered_anew_in_every_message_are_told_apart_by_place(tmp_path):
    def numbered(time, frame, people):
        return markers(time, frame, [(index, point) for index, (_, point) in enumerate(sorted(people))])

    assert_walks(read_tracks(write_bag(tmp_path / "bag", detections(numbered))), start=EPOCH)


def test_a_lone_obstacle_that_is_far_away_stands_for_nobody(tmp_path):
    entries = [*driving(odometry, "/odom")]
    for time in TIMES:
        place = 1 + 1.2 * time + 0j if time < 5 else 100 + 100j
        entries.append((time, "/obstacle/odom", odometry(time, "odom", "obstacle", pose(place))))
    tracks = read_tracks(write_bag(tmp_path / "bag", entries))
    assert tracks.count == 1
    np.testing.assert_allclose(tracks.positions, 1 + 0.12 * np.arange(50))


def test_detections_while_the_robot_was_lost_are_left_out_with_a_warning(tmp_path, caplog):
    entries = [*detections(markers, "base_link", in_base), *driving(end=3), *driving(start=5.99)]
    tracks = read_tracks(write_bag(tmp_path / "bag", entries))
    assert not ((tracks.times > EPOCH + 3.05) & (tracks.times < EPOCH + 5.95)).any()
    assert "no pose in 'odom' was recorded" in caplog.text
    assert "the sensor moved while it recorded" in caplog.text


def test_a_sensor_that_nothing_places_is_taken_to_stand_still_with_a_warning(tmp_path, caplog):
    assert_walks(read_tracks(write_bag(tmp_path / "bag", detections(frame="laser"))), start=EPOCH)
    assert "'laser' to be level and to stand still" in caplog.text


@pytest.mark.parametrize(
    ("entries", "options", "cause"),
    [
        (lambda: [*detections(poses, "laser", in_laser), *driving()], {}, "robot moves, and nothing says .* 'laser'"),
        (lambda: detections(poses, "camera_optical_frame", in_camera), {}, "not level"),
        (lambda: [*detections(poses, "base_link"), *driving(start=-90, end=-80)], {}, "different clocks"),
        (lambda: [*detections(topic="/a"), *detections(topic="/b")], {}, "--topic .* /a .* /b"),
        (lambda: driving(odometry, "/odom"), {}, "which topic lists the people"),
        (detections, {"topic": "people/pose"}, "did you mean '/people/poses'"),
        (lambda: [(0, "/chat", make("std_msgs/String"))], {"topic": "chat"}, "is a std_msgs/msg/String"),
        (lambda: [(0, "/people/poses", poses(0, "odom", []))], {}, "nobody is detected"),
        (lambda: detections(seen=lambda *_: complex("nan")), {}, "151 of 151 messages cannot be used.*NaN"),
        (lambda: [(at + 20 * run, *rest) for run in (0, 1) for at, *rest in detections()], {}, "stamps go back"),
        (detections, {"rate": 10}, "takes no --rate"),
    ],
)
def test_a_bag_that_does_not_say_where_people_were_is_refused(tmp_path, entries, options, cause):
    with pytest.raises(InputError, match=cause):
        read_tracks(write_bag(tmp_path / "bag", entries()), TrackOptions(**options))
