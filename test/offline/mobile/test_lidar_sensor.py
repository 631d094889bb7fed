"""The study's lidar, against scans that are cast beam by beam."""

import dataclasses

import numpy as np
import pytest

from deepdecs.mobile.sensor_models import Discs, cast, furnish, sensor_kind
from deepdecs_ros.mobile.free_space import LEG_MARGIN
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.scenes import Poses
from deepdecs_ros.mobile.timetable import Timetable
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import Sensor, World
from support.scans import SHIN, MadeUpLidar

WORLD = World(1.0, 0.3, 0.3, 4.0, look=0.2, sensor=Sensor(scan=2), slow=0.4, deceleration=1.0)


@pytest.mark.parametrize("degrees", [180, 270, 360])
def test_casting_only_the_beams_that_hit_gives_the_whole_scan(degrees):
    random = np.random.default_rng(degrees)
    world = dataclasses.replace(WORLD, sensor=Sensor(range=5, field_of_view=degrees, scan=2))
    robots = Poses(np.array([1 + 2j, -3j]), np.exp([0.4j, 3j]))
    offsets = random.uniform(0.5, 6, (2, 40)) * np.exp(2j * np.pi * random.random((2, 40)))
    offsets[:, 0] = -robots.headings  # on the seam
    centres = robots.positions[:, None] + offsets
    scans = cast(world, robots, Discs(np.repeat([0, 1], 40), centres.ravel(), np.full(80, SHIN)), random)
    for scene in range(2):
        heading = np.angle(robots.headings[scene]) + scans.step / 2
        whole = MadeUpLidar(2 * degrees, degrees, 5, 0).message(robots.positions[scene], heading, [], centres[scene])
        assert scans.ranges[scene] == pytest.approx(whole.ranges, abs=1e-3)


def test_furniture_is_near_each_course_and_never_in_its_way():
    paths = Paths.through([[0, 4], [0, 3, 3 + 3j], [0, 2, 1 + 1j]] * 100)
    furniture = furnish(WORLD, paths, np.random.default_rng(0))
    gaps = [
        np.abs(paths.points(scene, 0.02) - centre).min() - radius - WORLD.radius
        for scene, centre, radius in zip(*furniture, strict=True)
    ]
    assert len(gaps) > 2 * 300
    assert LEG_MARGIN + 0.05 < min(gaps) < 0.3, "a nearer one would hold the robot until it gives up"


def test_a_scene_gives_the_same_people_alone_as_among_others_that_end():
    times = np.tile([0.0, 10.0], 2)
    timetable = Timetable(Tracks.of(times, np.array([0, 0, 1, 1]), np.array([3 - 3j, 3 + 7j, 6 + 1j, -6 + 1j])), 0.1)

    def follow(origins, ending):
        paths = Paths.of_arcs(np.array(origins), np.ones(len(origins), dtype=complex), np.full(len(origins), 4.0))
        sensor = sensor_kind(WORLD.sensor)(WORLD, timetable, paths, np.random.default_rng(0))
        sensor._furniture = Discs(np.arange(len(origins)), np.array(origins) + 1 - 0.7j, np.full(len(origins), SHIN))
        tracker = sensor.tracker()
        for frame in range(30):
            if frame == 15:
                paths = paths.only(~ending)
                sensor.keep(~ending)
                tracker.keep(~ending)
            count = len(paths.lengths)
            places, directions, _ = paths.at(np.full(count, frame / 30))
            robots = Poses(places, directions)
            tracker.update(0.1, robots, sensor.read(robots, timetable.present(np.full(count, frame))))
        people = tracker.tracked()
        return np.sort_complex(people.positions[people.scenes == 0])

    alone = follow([0j], np.array([False]))
    assert alone == pytest.approx([6 - 2.9 * 1.2 + 1j, 3 - 0.1j], abs=0.15)
    assert follow([2j, 0j, 1 - 1j], np.array([True, False, False])) == pytest.approx(alone)
