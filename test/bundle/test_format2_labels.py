import dataclasses

import numpy as np
import pytest

from deepdecs_ros.bundle.format2.labels import Format2Labeller
from deepdecs_ros.mobile.labels import RememberedLook
from deepdecs_ros.mobile.line_tracker import Tracker
from deepdecs_ros.mobile.world import Sensor, World

WORLD = World(speed=1.0, radius=0.3, agent_radius=0.3, leg=4.0)
EPOCH = 1_800_000_000 * 10**9


def labels_of(seconds, robot, people, *, world=WORLD, wanted=lambda time: True, times=None):
    """By tenth of a second. `robot` and `people` give positions at a time; the way ahead is +x."""
    tracker, labeller, labels = Tracker(world), Format2Labeller(world), []
    for tenth in range(round(10 * seconds) + 1) if times is None else times:
        time = tenth / 10
        tracker.update(time, robot(time), np.array(people(time), dtype=complex))
        look = RememberedLook(EPOCH + tenth * 10**8, robot(time), 1 + 0j, wanted(time), tracker.newest_frame)
        labels += labeller.observe(look)
    return {(label.stamp - EPOCH) // 10**8: label for label in labels + labeller.flush()}


def test_a_robot_that_waits_still_learns_what_driving_on_would_have_met():
    far_sighted = dataclasses.replace(WORLD, horizon=1.5)
    labels = labels_of(12, lambda time: 0j, lambda time: [1 + (time - 6) * 1j], world=far_sighted)
    # From time t the gap is (1 − s, t + s − 6), least at |t − 5| / √2, and within 0.6 for t from 4.15 to 5.85.
    assert [tenth for tenth, label in labels.items() if label.true_class == 1] == list(range(42, 59))
    assert {label.stretch.contact for label in labels.values()} == {False}
    assert sum(label.stretch.waited for label in labels.values()) == pytest.approx(12)
    assert [tenth for tenth, label in labels.items() if label.true_class is None] == list(range(106, 120))


def test_driving_through_someone_is_a_contact():
    labels = labels_of(8, lambda time: complex(time), lambda time: [4.05 + 0j])
    assert [tenth for tenth, label in labels.items() if label.stretch.contact] == list(range(34, 47))
    assert np.sum([label.stretch[:3] for label in labels.values()], axis=0) == pytest.approx([8, 8, 0])


@pytest.mark.parametrize(("touched_at", "counts"), [(2.45, True), (2.55, False)])
def test_a_contact_counts_until_half_a_second_after_a_stop(touched_at, counts):
    labels = labels_of(6, lambda time: complex(min(time, 2)), lambda time: [2 + (0.6 + touched_at - time) * 1j])
    assert any(label.stretch.contact for label in labels.values()) == counts


def test_standing_with_nowhere_to_go_is_no_waiting():
    labels = labels_of(10, lambda time: 0j, lambda time: [], wanted=lambda time: time >= 7)
    assert sum(label.stretch.waited for label in labels.values()) == pytest.approx(3)


def test_nothing_is_made_up_across_a_gap_or_a_jump():
    def jumping(time):
        return complex(time + 50 * (time > 3))

    labels = labels_of(0, jumping, lambda time: [30 + 0j], times=[*range(60), *range(100, 130)])
    assert sorted(set(range(130)) - set(labels)) == [30, *range(59, 100), 129]
    assert sum(label.stretch.metres for label in labels.values()) == pytest.approx(8.7)


def test_sensor_noise_does_not_turn_near_misses_into_contacts():
    world, random = dataclasses.replace(WORLD, sensor=Sensor(noise=0.05)), np.random.default_rng(0)

    def alongside(time):
        return [time + 0.68j + complex(*random.normal(0, 0.05, 2))] if random.random() > 0.1 else []

    # 5 % of these detections are within reach.
    labels = labels_of(30, lambda time: complex(time), alongside, world=world)
    assert {label.stretch.contact for label in labels.values()} == {False}


def test_memory_stays_flat():
    labeller, tracker = Format2Labeller(WORLD), Tracker(WORLD)
    tracker.update(0, 0j, np.array([3j]))
    labels = [
        labeller.observe(RememberedLook(tenth * 10**8, 0j, 1 + 0j, True, tracker.newest_frame)) for tenth in range(1000)
    ]
    assert sum(map(len, labels)) > 970 and len(labeller._looks) < 32
