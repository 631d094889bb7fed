import numpy as np
import pytest

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.tracks import Area
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.blocks import PARTS, Part, split
from deepdecs_ros.sim.legs import draw_legs
from deepdecs_ros.sim.site import Site
from support.crowds import paths, wanderers

WORLD = World(speed=1.0, radius=0.3, agent_radius=0.3, leg=4.0)


@pytest.mark.parametrize("people", [60, 1500])
def test_no_person_and_no_moment_is_in_two_parts(people):
    tracks = wanderers(0, people=people)
    parts = split(tracks, WORLD, np.random.default_rng(0))
    assert (sum(part.people.astype(int) for part in parts.values()) <= 1).all()
    blocks = np.sort(np.vstack([part.blocks for part in parts.values()]), axis=0)
    assert (blocks[1:, 0] >= blocks[:-1, 1]).all()
    assert len({len(part.blocks) for part in parts.values()}) == 1


def test_whoever_a_validation_leg_can_meet_was_not_learnt_from():
    tracks = wanderers(1, people=1500)
    parts = split(tracks, WORLD, np.random.default_rng(0))
    met = np.zeros(tracks.count, dtype=bool)
    for start, end in parts["validation"].blocks:
        met |= (tracks.first < end + WORLD.leg_seconds) & (tracks.last > start)
    assert met.sum() > 300
    for name in PARTS[:-1]:
        assert not (parts[name].people & met).any()
        assert Site.for_fitting(WORLD, tracks, parts[name], [0]).tracks.count == parts[name].people.sum() > 100


def test_a_recording_that_is_too_short_says_how_long_it_must_be():
    with pytest.raises(InputError, match=r"too short to cut into independent blocks: that takes \d+ s"):
        split(wanderers(0, seconds=30, people=20), WORLD, np.random.default_rng(0))


def test_legs_lie_in_the_area_and_become_ready_evenly_within_the_blocks():
    area, blocks = Area(0, 0, 6, 5), np.array([[0.0, 10.0], [50.0, 80.0]])
    legs = draw_legs(WORLD, area, blocks, 4000, [0])
    assert area.holds(legs.origins).all() and area.holds(legs.targets).all()
    assert legs.lengths == pytest.approx(4.0)
    ready = legs.ready * WORLD.frame_seconds
    assert ((blocks[legs.blocks, 0] <= ready) & (ready <= blocks[legs.blocks, 1] + 1e-9)).all()
    assert legs.blocks.mean() == pytest.approx(0.75, abs=0.03)
    assert (draw_legs(WORLD, area, blocks, 10, [0]).origins == legs.origins[:10]).all()


def test_routes_take_the_place_of_random_legs():
    world = World(1.0, 0.3, 0.3, 4.0, routes=((0, 0, 3, 4), (9, 9, 9, 8)))
    legs = draw_legs(world, Area(0, 0, 1, 1), np.array([[0.0, 10.0]]), 50, [0])
    assert set(zip(legs.origins, legs.targets, strict=True)) == {(0, 3 + 4j), (9 + 9j, 9 + 8j)}


def test_legs_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="legs of 4 m do not fit the 2 × 3 m"):
        draw_legs(WORLD, Area(0, 0, 2, 3), np.array([[0.0, 10.0]]), 1, [0])


def test_the_share_of_a_parts_crowd_that_belongs_elsewhere():
    tracks = paths([(0.0, 0j), (30.0, 1j)], [(5.0, 0j), (10.0, 1j)])
    assert Part(np.array([[0.0, 10.0], [25.0, 40.0]]), np.array([False, True])).share_left_out(tracks) == 0.75
