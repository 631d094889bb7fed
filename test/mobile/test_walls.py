"""Walls, against Shapely."""

import json

import numpy as np
import shapely

from deepdecs_ros.mobile.walls import Walls

OUTLINE, HOLE = [0, 6, 6 + 2j, 3 + 2j, 2 + 5j, 5j], [1 + 1j, 2 + 1j, 1.5 + 2j]


def test_distance_and_inside_agree_with_shapely():
    walls = Walls.of_rings([OUTLINE, HOLE])
    floor = shapely.Polygon(*[[(p.real, p.imag) for p in OUTLINE]], [[(p.real, p.imag) for p in HOLE]])
    xy = np.random.default_rng(0).uniform(-1, 7, (2000, 2))
    assert np.array_equal(walls.encloses(xy @ [1, 1j]), shapely.contains_xy(floor, xy))
    assert np.allclose(walls.distance(xy @ [1, 1j]), shapely.distance(floor.boundary, shapely.points(xy)))


def test_walls_come_back_equal_from_json():
    walls = Walls.of([(0.12345, 1j), (2, 2), (1j, 3 - 1j)])
    assert Walls.unpack(json.loads(json.dumps(walls.pack()))) == walls
    assert walls.segments.tolist() == [[0.123, 1j], [1j, 3 - 1j]]


def test_no_walls_are_false_and_infinitely_far():
    assert not Walls.of([])
    assert Walls().distance(np.array([1j])).tolist() == [np.inf]
