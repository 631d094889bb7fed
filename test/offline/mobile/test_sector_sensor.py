import cmath
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deepdecs.mobile.sensor_models import SectorSensor
from deepdecs_ros.mobile.scenes import Poses
from deepdecs_ros.mobile.timetable import Timetable
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import Sensor, World


def watching(places, robots, seconds=1.0, **sensor):
    """A function from a frame to what the robots see of people who stand."""
    world = World(1.0, 0.3, 0.3, 4.0, slow=0.4, sensor=Sensor(**sensor))
    count = len(places)
    timetable = Timetable(Tracks.of(np.repeat([0, seconds], count), np.tile(range(count), 2), np.tile(places, 2)), 0.1)
    model = SectorSensor(world, timetable, robots, np.random.default_rng(0))
    return lambda frame: model.read(robots, timetable.present(np.full(len(robots.positions), frame)))


def is_in_sight(person, others, field_of_view):
    def hides(other):
        return abs(other) < abs(person) and abs(cmath.phase(person / other)) < math.asin(min(0.2 / abs(other), 1))

    return (
        abs(person) <= 8 and abs(cmath.phase(person)) <= math.radians(field_of_view / 2) and not any(map(hides, others))
    )


@given(st.integers(0, 10**6), st.sampled_from([70, 270, 360]))
def test_each_robot_sees_whom_a_plain_loop_would(seed, field_of_view):
    random = np.random.default_rng(seed)
    places = 3 * random.normal(size=60).view(complex)
    robots = Poses(random.normal(size=8).view(complex), np.exp(7j * random.random(4)))
    seen = watching(places, robots, field_of_view=field_of_view, occlusion=True)(3)
    for scene, (position, heading) in enumerate(zip(*robots, strict=True)):
        offsets = ((places - position) / heading).tolist()
        expected = places[[is_in_sight(one, offsets, field_of_view) for one in offsets]]
        assert np.sort(seen.positions[seen.scenes == scene]) == pytest.approx(np.sort(expected))


def test_misses_have_the_given_share_and_come_in_spells_of_the_given_length():
    read = watching(np.array([2 + 0j]), Poses(np.zeros(1), np.ones(1)), 1000, dropouts=0.2, dropout_time=0.4)
    missed = np.array([not len(read(frame).scenes) for frame in range(10_000)])
    spells = np.count_nonzero(np.diff(missed.astype(int)) == 1)
    assert (missed.mean(), 0.1 * missed.sum() / spells) == pytest.approx((0.2, 0.4), rel=0.12)
