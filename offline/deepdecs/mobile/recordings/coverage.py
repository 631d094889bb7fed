"""Where the recording's sensor could see. A leg anywhere else would meet too few people.

A parked sensor covers one `Floor`, which people's tracks show. One that moves has `Views` that change with time.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from deepdecs.feedback import log
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.lidar.scan import Scans
from deepdecs_ros.mobile.tracks import VIEW_SECONDS, VIEW_SECTORS, Area, Floor, Tracks, Views, periods_with_people

if TYPE_CHECKING:
    from deepdecs.mobile.recordings.transforms import TfTree

#: Legs keep to where people were seen if that is less than this share of the box around them.
_LEAST_SEEN_SHARE = 0.7
#: Fewer people say nothing of where the sensor saw.
_LEAST_PEOPLE = 20
_CELL_METRES, _MAX_CELLS = 0.25, 600
#: Gaps between tracks are filled up to twice a radius within these bounds, in metres.
_BRIDGED_METRES = (0.75, 2.5)
#: Within those bounds, a disc of that radius is crossed by this many tracks on average.
_CROSSINGS = 20
_MARGIN_METRES = 0.3
#: An empty region is blind if at least so many tracks, and this share of all, end or begin as they walk into it.
_LEAST_LOST, _LOST_SHARE = 8, 0.03
_ONWARD_METRES, _EDGE_METRES = 1.0, 0.75


def covered_floor(name: str, tracks: Tracks) -> Floor | None:
    """None if the sensor covered all of the box around the people."""
    if tracks.count < _LEAST_PEOPLE:
        return None
    area = Area.of(tracks)
    floor = seen_floor(tracks, area)
    is_blind = _blind_cells(tracks, area)
    if _share_seen(floor, area) >= _LEAST_SEEN_SHARE and not is_blind.any():
        return None
    floor = Floor(floor.corner, floor.cell, floor.seen & ~is_blind)
    share = _share_seen(floor, area)
    log.warning(
        f"{name}: people are seen in only {share:.0%} of the box around them, as when a sensor covers part of a site. "
        "Legs are drawn only there, and the prediction says nothing of the rest"
    )
    return floor


def seen_floor(tracks: Tracks, area: Area, bridged: float = _BRIDGED_METRES[1]) -> Floor:
    """In and around `area`: a morphological closing of the cells in which anyone was seen."""
    size = complex(area.right - area.left, area.top - area.bottom)
    around = size / 2 + 2 * _BRIDGED_METRES[1] * (1 + 1j)
    corner, extent = complex(area.left, area.bottom) - around, size + 2 * around
    cell = max(_CELL_METRES, max(extent.real, extent.imag) / _MAX_CELLS)
    crossed = np.zeros((int(extent.real / cell) + 1, int(extent.imag / cell) + 1), dtype=bool)
    at = (tracks.positions - corner) / cell
    at = at[(at.real >= 0) & (at.real < crossed.shape[0]) & (at.imag >= 0) & (at.imag < crossed.shape[1])]
    crossed[at.real.astype(int), at.imag.astype(int)] = True
    near = ndimage.distance_transform_edt(~crossed) * cell <= bridged
    return Floor(corner, cell, crossed | (ndimage.distance_transform_edt(near) * cell > bridged - _MARGIN_METRES))


def _blind_cells(tracks: Tracks, area: Area) -> Array:
    """People turn aside from a place where nobody goes, and vanish at the edge of one that is not seen."""
    metres = np.abs(np.diff(tracks.positions))[np.diff(tracks.people) == 0].sum()
    square_metres = (area.right - area.left) * (area.top - area.bottom)
    floor = seen_floor(tracks, area, float(np.clip(_CROSSINGS * square_metres / (2 * metres + 1), *_BRIDGED_METRES)))
    x, y = (np.indices(floor.seen.shape) + 0.5) * floor.cell
    regions, count = ndimage.label(~floor.seen & area.holds(floor.corner + x + 1j * y))

    onward = []
    for times, positions in map(tracks.path, range(tracks.count)):
        ends, inner = positions[[0, -1]], np.interp([times[0] + 1, times[-1] - 1], times, positions)
        onward += [
            end + _ONWARD_METRES * step / abs(step) for end, step in zip(ends, ends - inner, strict=True) if step
        ]
    points = np.array(onward, dtype=complex)
    at = (points[area.holds(points)] - floor.corner) / floor.cell
    lost = np.bincount(regions[at.real.astype(int), at.imag.astype(int)], minlength=count + 1)
    is_blind = np.append(False, lost[1:] >= max(_LEAST_LOST, _LOST_SHARE * tracks.count))[regions]
    # A robot at the very edge would meet only those on its one side.
    return np.asarray(ndimage.binary_dilation(is_blind, iterations=math.ceil(_EDGE_METRES / floor.cell)))


def _share_seen(floor: Floor, area: Area) -> float:
    x, y = np.meshgrid(np.linspace(area.left, area.right, 100), np.linspace(area.bottom, area.top, 100))
    return float(floor.holds(x + 1j * y).mean())


_SECTOR = math.tau / VIEW_SECTORS
#: The percentiles of people's distances between which a sensor is relied on. Near its range it misses many.
_RELIABLE = (0.2, 90)
#: A sector is in a detector's view with this share of the mean sector's detections. So is a gap of so many sectors.
_SECTOR_SHARE, _GAP_SECTORS = 0.05, 7
#: A return this many metres from someone's centre is of them.
_BODY_METRES = 0.5
#: A sensor has moved if it went this many metres, or if this many sectors came into view that were not at first.
_MOVED_METRES, _TURNED_SECTORS = 1.0, 10


def detector_views(frames: "TfTree", carrier: str, fixed: str, times: Array, positions: Array) -> Views | None:
    """Its range and sector are where it saw anyone, relative to the frame `carrier`. Detections are in `fixed`."""

    def poses(at: Array) -> tuple[Array, Array]:
        axis = (np.tile([x, 0.0, 0.0], (len(at), 1)) for x in (0, 1))
        origins, ahead = (frames.transform(at, ends, carrier, fixed) @ [1, 1j, 0] for ends in axis)
        return origins, np.angle(ahead - origins)

    origins, headings = poses(times)
    offsets = ((positions - origins) * np.exp(-1j * headings))[np.isfinite(origins)]
    moments = _moments(times)
    origins, headings = poses(moments)
    known = np.isfinite(origins)
    if not (len(offsets) and known.any()):
        return None
    counts = np.bincount(np.floor(np.angle(offsets) / _SECTOR).astype(int) % VIEW_SECTORS, minlength=VIEW_SECTORS)
    in_view = ndimage.grey_closing(counts > _SECTOR_SHARE * counts[counts > 0].mean(), _GAP_SECTORS, mode="wrap")
    sectors = (np.arange(VIEW_SECTORS) - np.rint(headings[known, None] / _SECTOR).astype(int)) % VIEW_SECTORS
    return _views(moments[known], origins[known], np.abs(offsets), np.where(in_view, np.inf, 0)[sectors])


def lidar_views(lidars: Sequence[tuple[Array, Scans]], times: Array, positions: Array) -> Views:
    """From each lidar's times and scans, and the people whom they showed. All count as lying at the first one.

    People are no obstacle here. If their shadows were left out, legs would avoid the crowded moments.
    """
    order = np.argsort(times)
    times, positions, (stamps, first) = times[order], positions[order], lidars[0]
    rows = np.unique(np.searchsorted(stamps, np.arange(stamps[0], stamps[-1], VIEW_SECONDS)))
    ranges = np.zeros((len(rows), VIEW_SECTORS))
    for own_stamps, scans in lidars:
        for view, row in enumerate(np.minimum(np.searchsorted(own_stamps, stamps[rows]), len(own_stamps) - 1)):
            people = positions[slice(*np.searchsorted(times, own_stamps[row] + np.array([-0.06, 0.06])))]
            bearings = scans.first_angles[row] + scans.step * np.arange(scans.beams)
            beams = np.minimum(scans.ranges[row], scans.range_max)
            returns = scans.origins[row] + beams * np.exp(1j * bearings)
            is_person = (np.abs(returns[:, None] - people) < _BODY_METRES).any(axis=1)
            if not is_person.all():
                beams[is_person] = np.interp(bearings[is_person], bearings[~is_person], beams[~is_person])
            np.maximum.at(ranges[view], np.floor(bearings / _SECTOR).astype(int) % VIEW_SECTORS, beams)
    return _views(
        stamps[rows], first.origins[rows], np.abs(positions - np.interp(times, stamps, first.origins)), ranges
    )


def unlimited_views(tracks: Tracks) -> Views:
    """For a table that is given beside the bags of a robot that moved."""
    moments = _moments(tracks.times)
    zeros = np.zeros(len(moments))
    return Views(moments, zeros + 0j, zeros - np.inf, zeros + np.inf, np.full((len(zeros), VIEW_SECTORS), np.inf, "f2"))


def _moments(times: Array) -> Array:
    """Every `VIEW_SECONDS` of the periods that the times span."""
    times = np.unique(times)
    return np.concatenate(
        [np.arange(begin, end + VIEW_SECONDS, VIEW_SECONDS) for begin, end in periods_with_people(times, times)]
    )


def _views(times: Array, origins: Array, distances: Array, ranges: Array) -> Views:
    near, far = (np.full(len(times), limit) for limit in np.percentile(distances, _RELIABLE))
    return Views(times, origins, near, far, ranges.astype(np.float16))


def has_moved(views: Views | None) -> bool:
    if views is None:
        return False
    # A parked robot's heading drifts, but too slowly to change its view within ten seconds.
    in_view, lag = views.ranges > 0, round(10 / VIEW_SECONDS)
    turned = (in_view[lag:] & ~in_view[:-lag]).sum(axis=1) > _TURNED_SECTORS
    return bool(np.abs(views.origins - views.origins[0]).max() > _MOVED_METRES or turned.sum() > 0.01 * len(turned))


def joined_views(parts: Sequence[tuple[Views, float]]) -> Views | None:
    """Each comes with the seconds by which its clock is shifted."""
    if not parts:
        return None
    shifted = [views._replace(times=views.times + seconds) for views, seconds in parts]
    fields = [np.concatenate(field) for field in zip(*shifted, strict=True)]
    return Views(*(field[np.argsort(fields[0], kind="stable")] for field in fields))
