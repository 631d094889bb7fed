"""Whether a study's routes lie where its recording saw. Elsewhere nobody is ever met, and any controller looks safe."""

import numpy as np

from deepdecs.mobile.recordings.recording import seen_floor
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.area import Area
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.watch import Floor
from deepdecs_ros.mobile.world import World

#: A route with less of its length on the recording than the first share is refused, and than the second doubted.
_LEAST_SHARE, _USUAL_SHARE = 0.5, 0.85
_MAP_COLUMNS = 60


def route_notes(world: World, tracks: Tracks, *, refuse: bool) -> list[str]:
    """On the routes that leave the recording. With `refuse`, one that lies mostly off it raises InputError."""
    if not world.routes:
        return []
    area, notes = Area.of(tracks), []
    floor = seen_floor(tracks, area)
    for number in range(len(world.routes)):
        points = points_along(world, number)
        share = floor.holds(points).mean()
        if share >= _USUAL_SHARE:
            continue
        note = (
            f"{1 - share:.0%} of the route from {_spelt(points[0])} to {_spelt(points[-1])} lies off the recording, "
            f"where it meets nobody. People were seen from {_spelt(complex(*area[:2]))} to {_spelt(complex(*area[2:]))}"
        )
        if refuse and share < _LEAST_SHARE:
            raise InputError(f"{note}; give routes in the recording's own frame\n{_map(floor, area, points)}")
        notes.append(note)
    return notes


def points_along(world: World, route: int) -> Array:
    """Evenly spaced, from its start to its end."""
    corners = world.courses.points(route)
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(corners)))])
    return np.asarray(np.interp(np.linspace(0, along[-1], 200), along, corners))


def _spelt(point: complex) -> str:
    return f"({point.real:.1f}, {point.imag:.1f})"


def _map(floor: Floor, area: Area, route: Array) -> str:
    """In characters, each twice as high as it is wide."""
    points = np.append(route, [complex(*area[:2]), complex(*area[2:])])
    left, top = points.real.min(), points.imag.max()
    cell = max(np.ptp(points.real), 1.5 * np.ptp(points.imag)) / _MAP_COLUMNS
    columns, rows = (
        np.round((points.real - left) / cell).astype(int),
        np.round((top - points.imag) / 2 / cell).astype(int),
    )
    across, down = np.meshgrid(np.arange(columns.max() + 1), np.arange(rows.max() + 1))
    picture = np.where(floor.holds(left + across * cell + 1j * (top - down * 2 * cell)), "#", ".")
    picture[rows[-2:], columns[-2:]] = "#"  # however small it is beside the distance to the route
    picture[rows[:-2], columns[:-2]] = "o"
    return "\n".join(
        [*("  " + "".join(row) for row in picture), "  # the recording, o the route; x to the right, y up"]
    )
