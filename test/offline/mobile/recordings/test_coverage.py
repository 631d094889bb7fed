"""A recording that misses part of the site must give the rates of the whole crowd."""

import dataclasses

import numpy as np
import pytest

from deepdecs.api.studies import load_study
from deepdecs.mobile.crowd import Crowd, route_notes
from deepdecs.mobile.days import Traffic
from deepdecs.mobile.recordings.coverage import covered_floor, lidar_views
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.csv_files import read_clean_tracks, tracks_csv
from deepdecs_ros.sim.site import Site
from support.command import deepdecs
from support.crowds import wanderers
from support.recordings import EPOCH, odometry, pose, poses, read_tracks, write_bag
from support.scans import MadeUpLidar, outline

WORLD = World(speed=1, radius=0.3, agent_radius=0.3, leg=3)
SIDE, TIMES = 20, np.arange(0, 1200, 0.4)


@pytest.fixture(scope="module")
def crowd():
    return wanderers(0, seconds=TIMES[-1], people=700, side=SIDE)


def places(tracks, times):
    """(people, times), NaN for whoever is not there."""
    return np.array([np.interp(times, *tracks.path(one), left=np.nan, right=np.nan) for one in range(tracks.count)])


def contact_rate(site, start=0.0, count=6000):
    """The share of legs on which a robot that never waits comes within reach of someone."""
    legs, clock = site.legs(count), np.arange(0, TIMES[-1] + 10, 0.2)
    where = places(site.tracks, start + clock).T
    where = np.take_along_axis(where, np.argsort(np.isnan(where), axis=1)[:, :40], axis=1)
    first, met = np.rint((legs.ready / 10 - start) / 0.2).astype(int), np.zeros(count, dtype=bool)
    for step in range(16):
        robots = legs.origins + legs.directions * step * 0.2
        met |= (np.abs(where[np.minimum(first + step, len(clock) - 1)] - robots[:, None]) < WORLD.reach).any(axis=1)
    return met.mean()


def unaware(site):
    return dataclasses.replace(site, tracks=dataclasses.replace(site.tracks, recorded=None))


@pytest.fixture(scope="module")
def roamed(crowd, tmp_path_factory):
    """By a detector of 7 m and 240°, on a robot that drives all over the site."""
    path = 10 + 10j + 8 * np.sin(TIMES / 17) + 8j * np.sin(TIMES / 23)
    headings, entries = np.angle(np.gradient(path)), []
    for time, place, heading, people in zip(TIMES, path, headings, places(crowd, TIMES).T, strict=True):
        offsets = (people - place) * np.exp(-1j * heading)
        seen = offsets[(np.abs(offsets) < 7) & (np.abs(np.angle(offsets, deg=True)) < 120)]
        entries.append((time, "/people/poses", poses(time, "base_link", enumerate(seen))))
        entries.append((time, "/odom", odometry(time, "odom", "base_link", pose(place, heading))))
    return read_tracks(write_bag(tmp_path_factory.mktemp("roamed") / "bag", entries))


ROUTES = tuple((x, y, x + 3, y) for x in (4, 8.5, 13) for y in (5, 10, 15))


@pytest.mark.parametrize("routes", [(), ROUTES], ids=["anywhere", "routes"])
def test_a_roaming_detector_gives_the_contacts_and_the_traffic_of_the_whole_crowd(crowd, roamed, routes):
    world = dataclasses.replace(WORLD, routes=routes)
    site = Site.of_whole(world, roamed, [0])
    whole = dataclasses.replace(Site.of_whole(world, crowd, [0]), area=site.area)
    truth = contact_rate(whole)
    assert contact_rate(site, EPOCH) == pytest.approx(truth, rel=0.15)
    assert contact_rate(unaware(site), EPOCH) < truth / 2
    assert Traffic(roamed, site).mean(site.blocks) == pytest.approx(Traffic(crowd, whole).mean(whole.blocks), rel=0.15)
    assert (site.legs(10).ready == site.legs(5000).ready[:10]).all()


def test_routes_that_were_never_in_view_are_named_or_refused(roamed):
    world = dataclasses.replace(WORLD, routes=(ROUTES[4], (1, 1, 19, 19)))
    assert "1 of 2 routes were hardly ever in view" in route_notes(world, roamed, refuse=False)[0]
    with pytest.raises(InputError, match="hardly ever saw the whole of a leg"):
        Site.of_whole(dataclasses.replace(WORLD, routes=((1, 1, 19, 19),)), roamed, [0]).legs(1)


def test_a_roaming_detector_does_not_see_through_the_walls_of_the_study(roamed):
    legs = Site.of_whole(dataclasses.replace(WORLD, walls=Walls.of([[10, 10 + 20j]])), roamed, [0]).legs(500)
    recorder = roamed.watch.views.origins[roamed.watch.views.at(legs.ready / 10)]
    assert ((recorder.real < 10) == (legs.origins.real < 10)).all()


def test_walls_block_a_lidars_view_and_people_do_not():
    lidar, person, times = MadeUpLidar(720, 270), 1 + 1j, np.arange(10) / 10
    fields = lidar.fields(0j, 0.0, outline(-9 - 9j, 3 - 9j, 3 + 9j, -9 + 9j), [person - 0.05, person + 0.05])
    scans = Scans(np.tile(fields["ranges"], (10, 1)), 0j * times, 0 * times + fields["angle_min"], np.radians(0.375), 8)
    views = lidar_views([(times, scans)], np.append(times, times), np.repeat([person, 7j], 10))
    points = np.array([2.5 + 2.5j, 2.5, 3.5, -3, 5j, 6.5j])
    assert views.holds(np.zeros(6), points, 1).tolist() == [True, True, False, False, True, False]


def test_legs_avoid_a_small_blind_area_of_a_parked_sensor(crowd):
    where = places(crowd, TIMES)
    is_seen = np.abs(where - (10 + 10j)) > 3.5  # 14 % of the box
    people, frames = np.nonzero(is_seen)
    visits = np.cumsum((np.diff(people, prepend=-1) > 0) | (np.diff(frames, prepend=0) > 1))
    tracks = Tracks.of(TIMES[frames], visits, where[is_seen])
    tracks = dataclasses.replace(tracks, recorded=dataclasses.replace(tracks.watch, floor=covered_floor("", tracks)))
    site = Site.of_whole(WORLD, tracks, [0])
    truth = contact_rate(dataclasses.replace(site, tracks=dataclasses.replace(crowd, recorded=tracks.watch)))
    assert contact_rate(unaware(site)) < 0.9 * contact_rate(dataclasses.replace(site, tracks=crowd))
    assert contact_rate(site) == pytest.approx(truth, rel=0.03)
    assert covered_floor("", crowd) is None


@pytest.mark.parametrize("name", ["eth", "forum"])
def test_places_where_nobody_walks_are_no_blind_area(shared, name):
    assert covered_floor(name, read_clean_tracks(shared / "cases" / "crowd" / f"{name}.csv")) is None


def crowd_of(tracks, folder, routes=""):
    (folder / "people.csv").write_text(tracks_csv(tracks))
    robot = ["--speed", 1, "--radius", 0.3, "--agent-radius", 0.3, "--latency", 0, "--deceleration", 1]
    assert deepdecs("init", folder / "site", "--tracks", folder / "people.csv", *robot, "--route", "3,5,7,5").code == 0
    file = folder / "site" / "study.yaml"
    file.write_text(file.read_text().replace("to: [7.0, 5.0]", routes or "to: [7.0, 5.0]"))
    study = load_study(file)
    return Crowd(study.crowd, study.world, study.seed)


def test_a_study_whose_route_was_edited_to_lie_off_the_recording_is_refused(tmp_path):
    with pytest.raises(InputError, match="lies off the recording"):
        crowd_of(wanderers(0), tmp_path, "to: [40, 5]").site("train")


def test_someone_who_stays_all_day_is_in_the_prediction_and_not_in_training(tmp_path):
    walkers, times = wanderers(0), np.arange(0, 600, 2.0)
    stays = (times, np.full(len(times), -1), np.full(len(times), 5 + 5j))
    everyone = zip((walkers.times, walkers.people, walkers.positions), stays, strict=True)
    crowd = crowd_of(Tracks.of(*map(np.concatenate, everyone)), tmp_path)
    sites = [crowd.site(part).tracks for part in ("train", "test", "validation")]
    assert [(tracks.last - tracks.first).max() > 500 for tracks in sites] == [False, True, True]
    assert "in the validation part too" in crowd.describe()["notes"][-1]
