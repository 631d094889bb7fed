"""People from bags of scans."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

from deepdecs.api.studies import load_study
from deepdecs.io.bags import open_bag, stamp_seconds
from deepdecs.mobile.floor_plan import walls_of
from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.recordings.recording import read_recording
from deepdecs_ros.errors import InputError
from deepdecs_ros.sim.csv_files import tracks_csv
from support import SHARED
from support.command import deepdecs
from support.crowds import wanderers
from support.recordings import EPOCH, header, make, odometry, pose, poses, tf, write_bag
from support.scans import ROOM, MadeUpLidar, shins

TIMES = np.arange(60) / 10
POSTS = [1 + 1.5j, 1.4 + 1.5j, 4 + 0.9j]


def walker(time):
    """Stands for the first two seconds."""
    return 4.5 - 2j - np.maximum(time - 2, 0)


def parked(time):
    return 0j, 0.0


def driving(time):
    return 2j * (1 - np.exp(0.15j * time)), 0.15 * time


def scans(robot=parked, *, topic="/scan", frame="laser", turn=0.0, lidar=None, anyone=True):
    lidar, entries = lidar or MadeUpLidar(540, 270), []
    for time in TIMES:
        place, heading = robot(time)
        legs = shins(walker(time), -1.0 * (time > 2), time) if anyone else []
        fields = lidar.fields(place, heading + turn, ROOM, POSTS + legs)
        fields["ranges"][5:12] = 0.15  # a strut of the robot
        entries.append((time, topic, make("sensor_msgs/LaserScan", header=header(time, frame), **fields)))
    return entries


def odom(robot):
    return [(time, "/odom", odometry(time, "odom", "base_link", pose(*robot(time)))) for time in TIMES]


def mount(frame, turn=0.0):
    return [(0, "/tf_static", tf(0, "base_link", frame, pose(0j, turn)))]


def assert_walker(tracks):
    assert tracks.count == 1
    assert tracks.times - EPOCH == pytest.approx(TIMES, abs=1e-5)
    assert np.abs(tracks.positions - walker(TIMES)).max() < 0.2


def read(tmp_path, entries, **options):
    return read_recording(write_bag(tmp_path / "bag", entries), TrackOptions(**options))


def test_a_parked_lidar_shows_someone_from_before_they_walk_and_says_what_it_is_like(tmp_path):
    recording = read(tmp_path, scans() + scans(topic="/scan_filtered", anyone=False))
    assert_walker(recording.tracks)
    facts = {"field_of_view": 270, "range": 8, "rate": 10, "scan": 2, "noise": 0.01}
    assert {name: recording.sensor[name] for name in facts} == pytest.approx(facts, abs=0.002)
    assert np.abs(recording.room - POSTS[2]).min() < 0.1 < np.abs(recording.room - walker(4)).min()


@pytest.mark.parametrize("case", ["scan_range_max_follows", "scan_range_max_zero"])
def test_range_max_is_not_trusted(shared, tmp_path, case):
    folder = shutil.copytree(SHARED / "cases" / "recordings" / case, tmp_path / case)
    expected = json.loads((folder / "expected.json").read_text())
    tracks = read_recording(folder / "walk", TrackOptions(frame="laser")).tracks
    assert tracks.count == expected["people"]
    assert np.ptp(tracks.times) == pytest.approx(expected["seconds"], rel=0.03)


def test_a_driver_that_sends_zero_for_no_return_is_recognised(tmp_path):
    entries = scans(lidar=MadeUpLidar(540, 270, range_max=5.5))
    for _, _, message in entries:
        message.ranges[np.isinf(message.ranges)] = 0
    recording = read(tmp_path, entries)
    assert (recording.sensor["no_return"], recording.tracks.count) == ("zero", 1)


def test_a_robot_that_drives_places_people_by_its_odometry(tmp_path):
    lidar = MadeUpLidar(upside_down=True)
    entries = scans(driving, turn=1.0, lidar=lidar) + odom(driving)
    assert_walker(read(tmp_path, entries, sensor_pose=(0, 0, 0.2, np.pi, 0, 1.0)).tracks)


def test_without_odometry_the_scans_themselves_say_how_the_lidar_moved(tmp_path):
    recording = read(tmp_path, scans(driving, lidar=MadeUpLidar()))
    assert_walker(recording.tracks)
    assert any("did move, by 1.7" in note for note in recording.notes)


def test_two_lidars_are_merged_if_the_bag_says_where_they_are(tmp_path):
    both = [
        entry
        for name, turn in (("left", 0.7), ("right", -2.0))
        for entry in scans(topic=f"/{name}", frame=name, turn=turn, lidar=MadeUpLidar(360, 180))
    ]
    recording = read(tmp_path, both + mount("left", 0.7) + mount("right", -2.0) + odom(parked))
    assert recording.tracks.count == 1
    assert np.abs(recording.tracks.positions - walker(recording.tracks.times - EPOCH)).max() < 0.25
    assert len(recording.tracks.times) == len(TIMES)
    assert recording.sensor["field_of_view"] == pytest.approx(180 + np.degrees(2.7), abs=2)
    with pytest.raises(InputError, match=r"/left \('left'\), /right.*--topic"):
        read(tmp_path / "apart", both)


def test_an_empty_room_has_nobody(tmp_path):
    path = write_bag(tmp_path / "bag", scans(driving, anyone=False) + odom(driving) + mount("laser"))
    result = deepdecs("inspect", path, "--json")
    assert (result.code, json.loads(result.out)["people"]) == (0, 0)


def test_a_detector_s_people_come_before_the_scans_unless_those_are_asked_for(tmp_path):
    detected = [(time, "/people/poses", poses(time, "laser", [(0, time + 9j)])) for time in TIMES]
    assert (read(tmp_path, scans() + detected).tracks.positions.imag == 9).all()
    assert_walker(read(tmp_path / "asked", scans() + detected, topic="scan").tracks)


def test_a_frozen_lidar_is_refused(tmp_path):
    entries = scans()
    for _, _, message in entries:
        message.ranges = entries[0][2].ranges
    with pytest.raises(InputError, match="/scan: the lidar is frozen"):
        read(tmp_path, entries)


def test_init_takes_the_lidar_from_the_bag_where_no_flag_says_otherwise(tmp_path, monkeypatch):
    lidar = {"field_of_view": 240.0, "range": 5.6, "rate": 5.0, "scan": 2.84, "noise": 0.012, "no_return": "zero"}
    crowd = tmp_path / "crowd.csv"
    crowd.write_text(tracks_csv(wanderers(0)))
    # A bag that is long enough for a study would take a minute to make.
    recording = read_recording(crowd, TrackOptions())._replace(sensor=lidar)
    monkeypatch.setattr("deepdecs.mobile.starter.read_recording", lambda *_: recording)
    robot = ["--speed", 0.26, "--radius", 0.2, "--agent-radius", 0.25, "--leg", 3, "--latency", 0.1]
    robot += ["--deceleration", 1]
    assert deepdecs("init", tmp_path / "site", "--tracks", crowd, *robot, "--scan", "--noise", 0.02).code == 0
    sensor = load_study(tmp_path / "site" / "study.yaml").world.settings.sensor
    assert {key: getattr(sensor, key) for key in lidar} == lidar | {"noise": 0.02}
    assert "add --scan" in deepdecs("init", tmp_path / "other", "--tracks", crowd, *robot).err


def test_init_maps_the_walls_from_the_scans_and_finds_the_mount(tmp_path, monkeypatch):
    recording = read(tmp_path, scans(driving, turn=0.5) + odom(driving) + mount("laser", 0.5))
    people = wanderers(0, side=4.5)
    recording = recording._replace(tracks=dataclasses.replace(people, positions=people.positions - 2.2j))
    monkeypatch.setattr("deepdecs.mobile.starter.read_recording", lambda *_: recording)
    robot = ["--speed", 0.5, "--radius", 0.2, "--agent-radius", 0.25, "--leg", 3, "--latency", 0.1, "--deceleration", 1]
    assert deepdecs("init", tmp_path / "site", "--tracks", tmp_path / "bag", *robot, "--scan").code == 0
    world = load_study(tmp_path / "site" / "study.yaml").world
    assert world.sensor.mounts == ((0, 0, 0.5),)
    assert walls_of(world).distance(np.array([2 - 3j, 6 - 1j, 2 + 3j])).max() < 0.15
    assert walls_of(world).encloses(np.array([4 - 2j, 7 + 0j])).tolist() == [True, False]


def test_the_labelled_legs_in_a_real_ros_1_bag_are_near_a_person(shared):
    path = SHARED / "cases" / "lidar" / "legs_2.bag"
    tracks = read_recording(path, TrackOptions()).tracks
    with open_bag(path) as bag:
        stamps = [stamp_seconds(one.message.header.stamp) for one in bag.messages(["/training_scan"])]
        labels = [one.message.poses for one in bag.messages(["/leg_cluster_positions"])]
    gaps = [
        np.abs(tracks.positions[abs(tracks.times - stamp) < 1e-3] - complex(leg.position.x, leg.position.y)).min(
            initial=np.inf
        )
        for stamp, legs in zip(stamps, labels, strict=True)
        for leg in legs
    ]
    assert np.mean(np.array(gaps) < 0.5) >= 0.95
    assert len(tracks.times) <= 3 * len(stamps)
