import dataclasses

import numpy as np
import pytest

from deepdecs.mobile.sensor_models import Discs, cast
from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.features import FeatureExtractor
from deepdecs_ros.mobile.free_space import Hazard
from deepdecs_ros.mobile.lidar.survey import Surveyor
from deepdecs_ros.mobile.lidar.tracker import ScanTracker
from deepdecs_ros.mobile.primitives import FIRST_ACTIONS, GO
from deepdecs_ros.mobile.scenes import Poses
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import Sensor
from support.braking_bundle import WORLD

CORRIDOR = Walls.of_rings([[-9 - 0.6j, 20 - 0.6j, 20 + 1j, -9 + 1j]])
#: A passage of 1.4 m opens on the left, 2 m ahead.
SIDE_PASSAGE = Walls.of_rings([[-9 - 0.6j, 20 - 0.6j, 20 + 1j, 3.4 + 1j, 3.4 + 6j, 2 + 6j, 2 + 1j, -9 + 1j]])


def observed(walls, *, velocity=1 + 0j, shins=(), beams=2, lidars=1, knows_walls=True):
    world = dataclasses.replace(WORLD, walls=walls, sensor=Sensor(noise=0.01, scan=beams))
    robot, shins = Poses(np.zeros(1, dtype=complex), np.ones(1, dtype=complex)), np.array(shins, dtype=complex)
    discs = Discs(np.zeros(len(shins), dtype=int), shins, np.full(len(shins), 0.06))
    scans = cast(world, robot, discs, np.random.default_rng(0))
    views = [Surveyor(world).survey(0.1, robot, scans).views[0] for _ in range(lidars)]
    world = world if knows_walls else dataclasses.replace(world, walls=Walls())
    features = FeatureExtractor(world, ScanTracker(world))
    return features.observe(0.1, robot, velocity, scans, Command(velocity, 0.0), None, views)


@pytest.mark.parametrize("given", [{}, {"beams": 1}, {"beams": 4}, {"lidars": 2}])
def test_a_side_passage_has_one_phantom_just_round_its_corner(given):
    seen = observed(SIDE_PASSAGE, **given)
    (place,) = seen.phantoms
    assert 2 < place.real < 3 and place.imag > place.real / 2  # beyond the line of sight past the corner
    assert (seen.hazard, seen.in_the_way, len(seen.people.ids)) == (Hazard.BLIND_CORNER, place, 0)
    assert set(FIRST_ACTIONS[seen.observation[1:, -1].astype(int)]) == {GO}  # it can slow the robot, and never stop it


@pytest.mark.parametrize(
    ("walls", "given"),
    [
        pytest.param(CORRIDOR, {"beams": 1}, id="walls at a slant"),
        pytest.param(CORRIDOR, {"shins": [1.5 + 0.1j, 1.5 - 0.1j]}, id="legs"),
        pytest.param(SIDE_PASSAGE, {"velocity": -1 + 0j}, id="behind the motion"),
        pytest.param(SIDE_PASSAGE, {"knows_walls": False}, id="a network that never saw one"),
    ],
)
def test_what_is_no_blind_corner(walls, given):
    seen = observed(walls, **given)
    assert (len(seen.phantoms), seen.hazard, len(seen.observation)) == (0, Hazard.NONE, 1)
