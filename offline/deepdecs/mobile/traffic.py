"""How busy a site is for the robot: the mean number of people within a few metres of a point on its legs.

It needs no driving and no sensor, so it is known for every second of a recording, and is the same for any controller.
"""

import numpy as np
from scipy.signal import fftconvolve

from deepdecs.mobile.routes import points_along
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.sim.site import Site

NEAR_METRES = 2.0
_LEGS, _CELL_METRES, _MAX_CELLS = 5000, 0.25, 500


class Traffic:
    """Of all the people in `tracks`, around the legs of `site`."""

    def __init__(self, tracks: Tracks, site: Site) -> None:
        steps = np.flatnonzero(np.diff(tracks.people) == 0)
        steps = steps[np.argsort(tracks.times[steps], kind="stable")]
        self._times = tracks.times[steps]
        seconds = tracks.times[steps + 1] - self._times
        self._until = np.append(0, np.cumsum(seconds * _share_of_the_way_near(tracks.positions[steps], site)))

    def during(self, spans: Array) -> Array:
        """(spans,), for `spans` (spans, 2) of time."""
        return np.asarray(np.diff(self._until[np.searchsorted(self._times, spans)]).ravel() / np.diff(spans).ravel())

    def mean(self, spans: Array) -> float:
        return float(np.average(self.during(spans), weights=np.diff(spans).ravel()))


def _share_of_the_way_near(places: Array, site: Site) -> Array:
    """(places,): the share of all points on the legs that are near each, read from a grid."""
    if site.world.routes:
        way = np.concatenate([points_along(site.world, route) for route in range(len(site.world.routes))])
    else:
        legs = site.legs(_LEGS)
        way = np.linspace(legs.origins, legs.targets, 5).ravel()
    cell = max(_CELL_METRES, np.ptp(way.real) / _MAX_CELLS, np.ptp(way.imag) / _MAX_CELLS)
    reach = int(np.ceil(NEAR_METRES / cell))
    corner = complex(way.real.min(), way.imag.min()) - (reach + 1) * cell * (1 + 1j)

    def cells(points: Array) -> Array:
        return np.floor(np.stack([points.real - corner.real, points.imag - corner.imag]) / cell).astype(np.int64)

    shares = np.zeros(cells(way).max(axis=1) + reach + 2)
    np.add.at(shares, tuple(cells(way)), 1 / len(way))
    offsets = np.arange(-reach, reach + 1) * cell
    near = fftconvolve(shares, np.hypot(*np.meshgrid(offsets, offsets)) <= NEAR_METRES, mode="same").round(9)
    # The grid's rim is near no leg, and stands for all that lies beyond it.
    return np.asarray(near[tuple(np.clip(cells(places), 0, np.array(near.shape)[:, None] - 1))])
