"""The day as the unit, and a prediction that is judged on another day."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import stats

from deepdecs import validate_bundle
from deepdecs.mobile.days import Days, Traffic
from deepdecs_ros.bundle.contents import Bundle, Prediction
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim import blocks
from deepdecs_ros.sim.csv_files import tracks_csv
from deepdecs_ros.sim.rates import BlockSums
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.verdict import Verdict
from support import ROOT
from support.crowds import paths, wanderers
from support.recordings import read_tracks

WORLD = World(speed=1, radius=0.3, agent_radius=0.3, leg=4)
MORNING = 1_719_820_800  # 1 July 2024, 08:00
PREDICTION = Prediction("", 0.02, 0.0199, 0.0201, 0.00005, 40)


@pytest.fixture
def days(write):
    def recorded(*people, seconds=1200):
        crowds = [wanderers(day, seconds=seconds, people=count) for day, count in enumerate(people)]
        moved = [
            Tracks(one.times + MORNING + 86_400 * day, one.people, one.positions) for day, one in enumerate(crowds)
        ]
        tracks = read_tracks([write(f"{day}.csv", tracks_csv(one)) for day, one in enumerate(moved)])
        return tracks, Site.for_fitting(
            WORLD, tracks, blocks.split(tracks, WORLD, np.random.default_rng(0))["test"], [0]
        )

    return recorded


def test_traffic_is_the_mean_number_of_people_near_the_way():
    tracks = paths([(0, 5 + 0j), (50, 5 + 0j)], [(0, 5 + 3j), (100, 5 + 3j)], [(0, 900j), (100, 900j)])
    world = dataclasses.replace(WORLD, routes=((0, 0, 10, 0),))
    # For half of the time, one person is within 2 m of 4 m of the 10.
    assert Traffic(tracks, Site(world, tracks, None, None, [0])).mean(np.array([[0, 100]])) == pytest.approx(
        0.2, rel=0.1
    )


def test_one_day_leaves_the_prediction_as_it_is(days):
    found = Days(*days(100), None)
    assert found.covering_a_new_day({"contact": PREDICTION}, 0.95) == ({"contact": PREDICTION}, [])


def test_the_interval_is_students_for_one_more_day_and_each_day_is_described(days):
    people = [100, 200, 150, 300, 120]
    found = Days(*days(*people), None)
    widened, notes = found.covering_a_new_day({"contact": PREDICTION}, 0.95)
    reach = stats.t.ppf(0.975, 4) * np.std(np.log(people), ddof=1) * np.sqrt(1.2)
    assert (np.log(widened["contact"].high / 0.02), notes) == (pytest.approx(reach, rel=0.1), [])
    described = found.describe(widened)
    assert [day["rates"]["contact"] for day in described["days"]] == pytest.approx(
        np.divide(people, 174) * 0.02, rel=0.2
    )
    assert (described["days"][3]["name"], [hour["name"] for hour in described["hours"]]) == ("2024-07-04", ["08:00"])


def test_days_that_differ_in_more_than_their_traffic_widen_it_too(days):
    tracks, site = days(150, 150, 150, 150)
    block, legs = np.unique(site.legs(100_000).blocks, return_counts=True)
    day = ((site.blocks[block, 0] - MORNING) // 86_400).astype(int)
    usual = 0.02 * legs * Traffic(tracks, site).during(site.blocks[block])
    alike = Days(tracks, site, BlockSums(legs, usual)).spread("contact")
    unlike = Days(tracks, site, BlockSums(legs, usual * np.exp(np.array([-0.6, 0.6, -0.6, 0.6]))[day])).spread(
        "contact"
    )
    assert (alike.total < 0.1, alike.beyond_traffic) == (True, 0)
    assert tuple(unlike) == pytest.approx((0.69, 0.69), abs=0.08)


def test_of_many_days_each_part_takes_a_stretch_of_every_block_with_all_its_people(days, monkeypatch):
    tracks, whole = days(200, 200, 200, seconds=6000)
    monkeypatch.setattr(blocks, "_MOST_PERSON_SECONDS", 400)
    part = blocks.split(tracks, WORLD, np.random.default_rng(0))["test"]
    assert len(part.blocks) == len(whole.blocks)
    assert part.seconds == pytest.approx(np.diff(whole.blocks).sum() * 1600 / (tracks.last - tracks.first).sum())
    assert (part.share_left_out(tracks) < 0.01, part.people.sum() < whole.tracks.count) == (True, True)


@pytest.mark.slow
def test_a_busier_day_is_told_from_a_broken_model(write, tmp_path):
    """The bundle is given the rates that it has on one day, and then meets a day with four times the people."""
    quiet, busy = (write(f"{n}.csv", tracks_csv(wanderers(n, seconds=1500, people=n))) for n in (120, 480))
    stored = ROOT / "test" / "format3" / "out" / "controller.bundle"
    bundle = Bundle.load(stored)
    seen = validate_bundle(stored, tracks=quiet, legs=1500).verdict
    site = Site.of_whole(bundle.world, read_tracks(quiet), [0])

    def judged(wrong_by):
        predictions = dict(bundle.predictions)
        for name, row in zip(bundle.simulated.values(), seen.comparisons, strict=True):
            value = row.observed * wrong_by
            error = value * np.log(row.observed_interval[1] / row.observed) / 2
            predictions[name] = Prediction(predictions[name].query, value, value / 2, min(value * 2, 1), error, 30)
        recording = {"traffic": Traffic(site.tracks, site).mean(site.blocks), "days": [{}]}
        changed = dataclasses.replace(
            bundle, predictions=predictions, provenance={**bundle.provenance, "recording": recording}
        )
        changed.save(tmp_path / "changed.bundle")
        return validate_bundle(tmp_path / "changed.bundle", tracks=busy, legs=1000).verdict

    sound, broken = judged(1), judged(0.1)
    assert sound.traffic == pytest.approx(4, rel=0.15)
    assert (sound.conclusion, any(row.is_rejected for row in sound.scaled)) == ("disagrees", False)
    assert "It fails as made" in sound.describe()
    assert "fails both as made and as scaled" in broken.describe()
    assert Verdict.unpack(json.loads(json.dumps(sound.pack()))) == sound
