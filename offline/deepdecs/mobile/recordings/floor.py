"""Where a recording saw, judged by where it saw people.

The cells that anyone crossed are grown by a few metres and shrunk again. That fills the gaps between paths, and leaves
out a side or a corner in which nobody was ever seen.
"""

import numpy as np
from scipy.ndimage import distance_transform_edt

from deepdecs_ros.mobile.area import Area
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.watch import Floor

_CELL_METRES, _MAX_CELLS = 0.25, 600
_BRIDGED_METRES = 2.5  # gaps of up to twice this are filled
_MARGIN_METRES = 0.3


def seen_floor(tracks: Tracks, area: Area) -> Floor:
    """Over `area` and as much again around it."""
    size = complex(area.right - area.left, area.top - area.bottom)
    around = size / 2 + 2 * _BRIDGED_METRES * (1 + 1j)
    corner, extent = complex(area.left, area.bottom) - around, size + 2 * around
    cell = max(_CELL_METRES, max(extent.real, extent.imag) / _MAX_CELLS)
    crossed = np.zeros((int(extent.real / cell) + 1, int(extent.imag / cell) + 1), dtype=bool)
    at = (tracks.positions - corner) / cell
    at = at[(at.real >= 0) & (at.real < crossed.shape[0]) & (at.imag >= 0) & (at.imag < crossed.shape[1])]
    crossed[at.real.astype(int), at.imag.astype(int)] = True
    near = distance_transform_edt(~crossed) * cell <= _BRIDGED_METRES
    return Floor(corner, cell, crossed | (distance_transform_edt(near) * cell > _BRIDGED_METRES - _MARGIN_METRES))


def share_seen(floor: Floor, area: Area) -> float:
    x, y = np.meshgrid(np.linspace(area.left, area.right, 100), np.linspace(area.bottom, area.top, 100))
    return float(floor.holds(x + 1j * y).mean())
