"""Walls from an occupancy grid, and the grid from lidar scans. Unknown space is not free, so its edge is a wall too."""

from collections.abc import Sequence

import numpy as np
import shapely
from contourpy import contour_generator
from PIL import Image, ImageDraw
from scipy import ndimage

from deepdecs.io.maps import MAX_CELLS, OccupancyGrid
from deepdecs.mobile.recordings.samples import PlacedScan
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.walls import Walls

_RESOLUTION = 0.05  # of a grid from scans, and the least tolerance to which walls are simplified
_MIN_GAP = 0.25  # free space narrower than this is a stray ray, or of no use to anyone
_MIN_AREA, _MIN_AREA_SHARE = 2.0, 0.05  # of a separate piece of floor: in m², and as a share of the largest
_MAX_SCANS = 1500
_MAX_BEAM_GAP = np.radians(5)


def walls_of_grid(grid: OccupancyGrid) -> Walls:
    """The outline of the free space, to within about a cell."""
    cells = 2 * int(_MIN_GAP / grid.resolution / 2) + 1
    free = ndimage.maximum_filter(ndimage.minimum_filter(np.pad(grid.free, 1), cells, mode="constant"), cells)
    # Just above a half, so that occupied cells which touch at a corner stay one wall.
    outlines = contour_generator(z=free, fill_type="OuterOffset").filled(0.51, 2)
    pieces = []
    for points, offsets in zip(*outlines, strict=True):
        places = grid.origin + ((points - 0.5) @ [1, 1j]) * grid.resolution * np.exp(1j * grid.yaw)
        shell, *holes = np.split(np.column_stack([places.real, places.imag]), offsets[1:-1])
        pieces.append(shapely.Polygon(shell, holes))
    least = max(_MIN_AREA, _MIN_AREA_SHARE * max((piece.area for piece in pieces), default=0))
    floor = shapely.MultiPolygon([piece for piece in pieces if piece.area >= least])
    if floor.is_empty:
        raise InputError(f"there is no free space of {_MIN_AREA:g} m² or more")
    return walls_round(floor.simplify(max(grid.resolution, _RESOLUTION)))


def walls_round(floor: shapely.Geometry) -> Walls:
    rings = shapely.get_rings(shapely.get_parts(floor))
    return Walls.of_rings(shapely.get_coordinates(ring) @ [1, 1j] for ring in rings)


def grid_of_scans(scans: Sequence[PlacedScan], max_range: float) -> OccupancyGrid:
    """A cell is free if more scans saw through it than ended in it, so people who pass leave no trace.

    Beams count up to `max_range`. Of a long recording, evenly spaced scans are used.
    """
    if not len(scans):
        raise InputError("there are no scans to find walls in")
    used = [scans[number] for number in range(0, len(scans), len(scans) // _MAX_SCANS + 1)]
    origins = np.array([scan.origin for scan in used])
    reach = int(max_range / _RESOLUTION) + 2  # in cells, as is all below
    corner = complex(origins.real.min(), origins.imag.min()) - (1 + 1j) * reach * _RESOLUTION
    centres = (origins - corner) / _RESOLUTION
    shape = int(centres.imag.max()) + reach + 2, int(centres.real.max()) + reach + 2
    if shape[0] * shape[1] > MAX_CELLS:
        size = f"{shape[1] * _RESOLUTION:,.0f} × {shape[0] * _RESOLUTION:,.0f} m"
        raise InputError(f"the scans cover {size}, past the limit of {MAX_CELLS * _RESOLUTION**2:,.0f} m²")
    votes = np.zeros(shape, dtype=np.int16)
    for scan, centre in zip(used, centres, strict=True):
        left, bottom = round(centre.real) - reach, round(centre.imag) - reach
        window = votes[bottom : bottom + 2 * reach + 1, left : left + 2 * reach + 1]
        window += _votes(scan, centre - complex(left, bottom), max_range, len(window))
    return OccupancyGrid(votes > 0, _RESOLUTION, corner)


def _votes(scan: PlacedScan, centre: complex, max_range: float, size: int) -> Array:
    """(size, size): 1 where the scan saw through, -1 where a beam ended, 0 elsewhere."""
    directions = np.exp(1j * scan.bearings)
    valid = scan.ranges > 0
    lengths = np.where(valid, np.minimum(scan.ranges, max_range), 0) / _RESOLUTION
    # The wedge between two beams is free as far as the shorter one, less a cell for range noise.
    wedges = np.maximum(np.minimum(lengths[:-1], lengths[1:]) - 1, 0)
    wedges[np.abs(np.angle(directions[1:] / directions[:-1])) > _MAX_BEAM_GAP] = 0
    fan = centre + np.append(np.column_stack([wedges * directions[:-1], wedges * directions[1:]]), 0)
    picture = Image.new("L", (size, size))
    ImageDraw.Draw(picture).polygon(np.floor(fan.view(float)).tolist(), fill=1)
    votes = np.array(picture, dtype=np.int16)
    ends = (centre + lengths * directions)[valid & (scan.ranges < max_range)]
    votes[ends.imag.astype(int), ends.real.astype(int)] = -1
    return votes
