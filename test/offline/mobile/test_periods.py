import dataclasses

import numpy as np
import pytest

from deepdecs.mobile.rollouts import drive, ungated
from deepdecs.mobile.validation import by_day, by_hour
from deepdecs_ros.mobile.tracks import Area, Tracks, Watch
from deepdecs_ros.sim.site import Site
from support.braking_bundle import WORLD

HOUR = 3600.0


@pytest.mark.parametrize(("has_dates", "names"), [(True, ["9", "14"]), (False, ["0", "5"])])
def test_contacts_are_put_down_to_their_hour_and_day(has_dates, names):
    """Someone stands on the route from 14:00 to 14:10 on the second day. Both days were recorded from 9:00."""
    spans = np.array([[9, 15], [33, 39]]) * HOUR
    watch = Watch(spans, np.arange(2), ["Monday", "Tuesday"], np.array([0, 24 * HOUR]) if has_dates else None)
    tracks = Tracks.of(38 * HOUR + np.array([0.0, 600.0]), np.zeros(2), np.array([2 + 0j, 2 + 0j]))
    blocks = np.array([9, 14, 33, 38])[:, None] * HOUR + [10, 500]
    world = dataclasses.replace(WORLD, routes=((0, 0, 4, 0),))
    site = Site(world, dataclasses.replace(tracks, recorded=watch), Area(0, 0, 4, 1), blocks, [0])
    run = drive(site, site.legs(40), ungated)

    legs = np.bincount(run.legs.blocks)
    assert [(one.name, one.legs, one.at_fault) for one in by_hour(run, run)] == [
        (names[0], legs[0] + legs[2], 0),
        (names[1], legs[1] + legs[3], legs[3]),
    ]
    assert [(one.name, one.at_fault) for one in by_day(run, run)] == [("Monday", 0), ("Tuesday", legs[3])]
