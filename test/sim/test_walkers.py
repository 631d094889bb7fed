import dataclasses

import numpy as np
import pytest
from pydantic import ValidationError

from deepdecs.mobile.recordings.options import TrackOptions
from deepdecs.mobile.study import CrowdConfig
from deepdecs_ros.errors import InputError
from deepdecs_ros.sim.walkers import CrowdSettings, make_crowd

RADIUS = 0.3


@pytest.fixture(scope="module")
def crowd():
    return make_crowd(CrowdSettings(duration=1800), RADIUS, [1])


def speeds(tracks):
    return np.abs(tracks.steps.velocity)


def test_the_usual_crowd_has_four_to_six_people_who_walk_pause_and_turn(crowd):
    assert 4 < (crowd.last - crowd.first).sum() / 1800 < 6
    assert crowd.count == pytest.approx(22 * 30, rel=0.15)
    assert np.median(speeds(crowd)) == pytest.approx(1.1, abs=0.15)
    assert speeds(crowd).max() < 4
    assert 0.03 < (speeds(crowd) < 0.1).mean() < 0.2
    paths = [crowd.path(person)[1] for person in range(crowd.count)]
    assert 0.3 < np.mean([np.abs(np.diff(path)).sum() > 1.2 * abs(path[-1] - path[0]) for path in paths]) < 0.7


def test_people_enter_and_leave_at_the_edges_only(crowd):
    whole = (crowd.first > 0) & (crowd.last < 1800)
    ends = crowd.positions[np.concatenate([crowd.bounds[:-1][whole], crowd.bounds[1:][whole] - 1])]
    from_edge = np.minimum(np.minimum(ends.real, 12 - ends.real), np.minimum(ends.imag, 10 - ends.imag))
    assert np.percentile(from_edge, 99) < 1.5


def test_people_jostle_and_do_not_pass_through_each_other(crowd):
    order = np.argsort(crowd.times, kind="stable")
    frames = np.split(crowd.positions[order], np.flatnonzero(np.diff(crowd.times[order])) + 1)
    gaps = np.concatenate([np.abs(frame[:, None] - frame)[np.triu_indices(len(frame), 1)] for frame in frames[::3]])
    touching = gaps[gaps < 2 * RADIUS + 0.01]
    assert len(touching) > 50
    assert np.mean(touching < RADIUS) < 0.05  # of discs that ignored each other, a quarter would be


def test_groups_arrive_together_and_stay_together():
    crowd = make_crowd(CrowdSettings(duration=600, arrivals=6, groups=1), RADIUS, [2])
    arrivals = np.flatnonzero(crowd.first > 0)
    assert len(arrivals) > 20
    for person in arrivals:
        company = np.flatnonzero((crowd.first == crowd.first[person]) & (crowd.last == crowd.last[person]))
        assert 2 <= len(company) <= 4
        assert np.median(np.abs(crowd.path(company[0])[1] - crowd.path(company[1])[1])) < 1


def test_the_area_is_as_full_at_the_start_as_later():
    crowds = [make_crowd(CrowdSettings(duration=60, turns=0, arrivals=60), RADIUS, [seed]) for seed in range(20)]
    at_start, at_end = (np.mean([(crowd.times == time).sum() for crowd in crowds]) for time in (0, 60))
    assert at_start == pytest.approx(7.3, abs=2)
    assert at_end == pytest.approx(7.3, abs=2)


def test_the_seed_alone_decides_the_crowd():
    first, again, other = (make_crowd(CrowdSettings(duration=30), RADIUS, [0, seed]) for seed in (1, 1, 2))
    assert np.array_equal(first.positions, again.positions)
    assert not np.array_equal(first.positions, other.positions)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"arrivals": 5000}, "too many to walk in 12 × 10 m"),
        ({"duration": 1e6}, "past the limit"),
        ({"duration": 10, "arrivals": 1e-6}, "nobody came"),
    ],
)
def test_a_crowd_that_cannot_be_made_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        make_crowd(CrowdSettings(**settings), RADIUS, [0])


def test_the_study_section_gives_every_setting_and_option():
    assert CrowdConfig.model_validate({"made_up": "true"}).made_up.model_dump() == dataclasses.asdict(CrowdSettings())
    changed = {field.name: field.default / 2 for field in dataclasses.fields(CrowdSettings)}
    assert CrowdConfig.model_validate({"made_up": changed}).made_up.model_dump() == changed
    assert CrowdConfig.model_validate("site.csv").options == TrackOptions()
    plan = CrowdConfig.model_validate({"file": "a", "unit": "1/40", "columns": "t, n, a, b", "sensor_pose": "1, 0, 3"})
    assert plan.options == TrackOptions(unit=0.025, columns=("t", "n", "a", "b"), sensor_pose=(1, 0, 3))
    for wrong in ({}, {"file": "a", "made_up": {}}, {"made_up": {}, "rate": 9}, {"file": "a", "sensor_pose": [1]}):
        with pytest.raises(ValidationError):
            CrowdConfig.model_validate(wrong)
