"""Generated buildings, and the paths and people in them. Shapely judges the clearances."""

import numpy as np
import pytest
import shapely

from deepdecs.mobile.building import generate_building
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.sim.indoor_crowd import make_indoor_crowd
from deepdecs_ros.sim.roadmap import Roadmap
from deepdecs_ros.sim.walkers import CrowdSettings

RECTANGLE = ((0.45, 0.3), (0.45, -0.3), (-0.45, -0.3), (-0.45, 0.3))
FORKLIFT = ((1.1, 0.3), (1.1, -0.3), (0.3, -0.3), (0.3, -0.5), (-0.3, -0.5), (-0.3, 0.5), (0.3, 0.5), (0.3, 0.3))


def xy(points):
    return np.stack([points.real, points.imag], axis=-1)


def distances(walls, shapes):
    return shapely.STRtree(shapely.linestrings(xy(walls.segments))).query_nearest(shapes, return_distance=True)[1]


def two_rooms(door):
    side = [0, 4, 4 + (2 - door / 2) * 1j, 4.1 + (2 - door / 2) * 1j, 4.1, 8]
    return Walls.of_rings([side + [np.conj(corner) + 4j for corner in side[::-1]]])


def test_a_seed_gives_one_building_and_seeds_differ():
    buildings = [generate_building([seed]) for seed in range(20)]
    assert generate_building([0]) == buildings[0]
    assert len(set(buildings)) == 20
    assert all(shapely.build_area(shapely.multilinestrings(xy(one.segments))).area > 300 for one in buildings)


@pytest.mark.parametrize(("footprint", "width"), [(RECTANGLE, 0.6), (FORKLIFT, 1.0), ((), 0.7)])
def test_the_footprint_keeps_clear_along_legs_that_pass_doors_and_corners(footprint, width):
    walls = generate_building([7], width)
    routes = Roadmap(walls, width / 2, footprint).random_paths(15, 10, [0])
    paths = Paths.through([route.tolist() for route in routes])
    leg = np.repeat(np.arange(len(routes)), 400)
    places, directions, _ = paths.only(leg).at(np.linspace(0, paths.lengths, 400).T.ravel())
    if footprint:
        gaps = distances(
            walls, shapely.polygons(xy(places[:, None] + directions[:, None] * (np.array(footprint) @ [1, 1j])))
        )
    else:
        gaps = distances(walls, shapely.points(xy(places))) - width / 2
    assert 0.03 < gaps.min() < 0.25
    assert walls.encloses(places).all()
    assert sum(len(route) > 2 for route in routes) > 10
    assert 7 < np.median(paths.lengths) < 14


def test_a_rectangle_passes_a_door_that_its_circumscribed_disc_does_not():
    assert Roadmap(two_rooms(0.85), 0.54, RECTANGLE).path(1 + 1j, 7 + 1j) is not None
    assert Roadmap(two_rooms(0.85), 0.54).path(1 + 1j, 7 + 1j) is None


@pytest.mark.parametrize(
    "walls", [Walls(), Walls.of_rings([[0, 9, 9 + 0.5j, 0.5j]]), Walls.of_rings([[0, 9, 9 + 0.9j, 0.9j]])]
)
def test_walls_without_room_for_the_robot_are_refused(walls):
    with pytest.raises(InputError, match="the walls"):
        Roadmap(walls, 0.54, RECTANGLE).random_paths(1, 5, [0])


def test_people_arrive_at_their_rate_walk_at_their_speed_and_keep_off_the_walls():
    walls, settings = generate_building([3]), CrowdSettings(duration=1800, arrivals=6)
    tracks = make_indoor_crowd(walls, settings, 0.25, [0])
    assert tracks.count == pytest.approx(180, rel=0.3)
    assert distances(walls, shapely.points(xy(tracks.positions[::3]))).min() > 0.25
    speeds = np.abs(tracks.steps.velocity)
    assert np.median(speeds) == pytest.approx(1.2, abs=0.15)
    assert speeds.max() < 2.3
    assert 0.02 < (speeds < 0.01).mean() < 0.3
