import numpy as np
import pytest

from deepdecs_ros.sim.paper.encounters import FREE_LEG_SECONDS, draw_encounters
from deepdecs_ros.sim.paper.physics import Arena
from deepdecs_ros.sim.paper.sampling import drive_all, labelled_encounters, may_touch


def test_a_free_leg_and_a_head_on_one():
    assert Arena(None).drive() == (False, pytest.approx(FREE_LEG_SECONDS))
    collided, seconds = Arena(np.array([0.01, 0.5, 0.25, -0.5, 0])).drive()
    assert collided
    assert seconds > FREE_LEG_SECONDS


def test_screening_gives_the_outcomes_of_the_plain_loop():
    encounters = draw_encounters(np.random.default_rng(0), 1000)
    # Agents that stand within millimetres of a graze.
    grazing = np.array([[x / 10, 0.5, 0, 0, 0] for x in np.linspace(0.99, 1.01, 41)], dtype=np.float32)
    encounters = np.vstack([encounters, grazing])
    assert list(zip(*drive_all(encounters), strict=True)) == [Arena(one).drive() for one in encounters]
    assert may_touch(encounters).mean() < 0.2


def test_balanced_and_representative_sets():
    sets = [labelled_encounters(3000, [1, n], balanced=bool(n), advance=lambda _: None) for n in range(2)]
    assert [labels.mean() for _, labels in sets] == [pytest.approx(0.115, abs=0.02), 0.5]


def test_the_world_reproduces_the_published_labels(shared):
    table = np.loadtxt(shared / "data" / "robot" / "test_set.csv", delimiter=",", skiprows=1)
    collided, _ = drive_all(table[:, 1:6], until_contact=True)
    assert (collided == table[:, 6]).mean() >= 0.999
