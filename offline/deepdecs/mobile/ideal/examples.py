"""Labelled rows of features, from legs driven through a crowd."""

from collections.abc import Iterator

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.format2 import drivers
from deepdecs_ros.bundle.format2.driving import IdealChoice, IdealView, drive
from deepdecs_ros.mobile.contacts import touches_ahead
from deepdecs_ros.mobile.person_rows import NOBODY, person_features
from deepdecs_ros.perception.sets import SetPerceiver
from deepdecs_ros.sim.site import Site

MAX_EXAMPLES = 150_000
_LEGS_PER_ROUND = 2000
#: Most looks on a quiet site see nobody, and a few of those teach the network enough.
_MOST_EMPTY_SHARE = 0.1


def person_examples(site: Site, legs: int) -> tuple[Array, Array]:
    """A row for each person near the way at each look, and whether driving on would touch that person."""
    world, people = site.world, site.tracks.count
    rows, labels, empty_labels = [], [], []
    for view in _views(site, legs):
        seen, looks, who = view.sightings
        features, near = person_features(world, seen, view.positions[looks], view.directions[looks])
        ahead = touches_ahead(site.tracks, world, view.times, view.positions, view.directions)
        rows.append(features)
        labels.append(np.isin(looks[near] * people + who[near], ahead.move * people + ahead.person))
        sees_nobody = np.bincount(looks[near], minlength=len(view.legs)) == 0
        empty_labels.append(ahead.by_move(len(view.legs))[sees_nobody])
        if sum(map(len, rows)) > MAX_EXAMPLES:
            break
    random = np.random.default_rng(site.seed)
    empty = random.permutation(np.concatenate(empty_labels))[: int(_MOST_EMPTY_SHARE * sum(map(len, rows)))]
    return np.vstack([*rows, np.tile(NOBODY, (len(empty), 1))]), np.concatenate([*labels, empty]).astype(int)


def look_examples(site: Site, legs: int, perceiver: SetPerceiver) -> tuple[Array, Array]:
    """The row that speaks for each look, and the look's true class."""
    rows, labels = [], []
    for view in _views(site, legs):
        rows.append(drivers.perceive(perceiver, site.world, view).rows)
        ahead = touches_ahead(site.tracks, site.world, view.times, view.positions, view.directions)
        labels.append(ahead.by_move(len(view.legs)))
        if sum(map(len, rows)) > MAX_EXAMPLES:
            break
    return np.vstack(rows), np.concatenate(labels).astype(int)


def _views(site: Site, count: int) -> Iterator[IdealView]:
    """Every other leg stops for people, so that the looks of a waiting robot are among the examples too."""
    careful, legs = drivers.constant_velocity(site.world, 0.0), site.legs(count)
    views: list[IdealView] = []

    def decide(view: IdealView) -> IdealChoice:
        views.append(view)
        return IdealChoice(careful(view).go | (view.legs % 2 == 0))

    for first in range(0, count, _LEGS_PER_ROUND):
        drive(site, legs.only(slice(first, first + _LEGS_PER_ROUND)), decide)
        yield from views
        views.clear()
