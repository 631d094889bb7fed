"""Where a lidar went, by its scans alone, for a bag that holds no odometry."""

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.lidar.scan import Scans, align, angle_between, cut

#: Scans are matched against one, until the lidar is this many metres or radians from where it took that.
_KEY_METRES, _KEY_RADIANS = 0.3, 0.2
#: Metres within which two returns agree.
_AGREES = 0.05
#: A lidar that stands has moved only if that makes this much more of its returns agree. A door or a trolley does not.
_CLEAR_GAIN = 0.15
_WELL_PLACED = 0.8
#: With nothing else to go by, whatever is this many metres wide has to serve as a wall.
_LANDMARK = 0.3


def with_own_motion(scans: Scans) -> Scans:
    """The scans, a row for each time and all at one pose, moved to where they fit each other. The first stays put."""
    scans = scans._replace(origins=scans.origins.copy(), first_angles=scans.first_angles.copy())
    origins, angles, key = scans.origins, scans.first_angles, scans.only(slice(0, 1))
    for row in range(1, len(origins)):
        origins[row], angles[row] = origins[row - 1], angles[row - 1]
        before, last = (scans.only(slice(at, at + 1)) for at in (max(row - 2, 0), row - 1))
        best = scans.only(slice(row, row + 1))
        agreement, is_standing = _agreement(best, key), last.stands_as(before)
        if is_standing and agreement > _WELL_PLACED:
            continue
        moving_on = best._replace(
            origins=2 * last.origins - before.origins, first_angles=2 * last.first_angles - before.first_angles
        )
        agreement += _CLEAR_GAIN * is_standing
        for guess in (best,) if is_standing else (best, moving_on):
            fitted = _fitted(guess, key)
            if (found := _agreement(fitted, key)) > agreement:
                best, agreement = fitted, found
        origins[row], angles[row] = best.origins[0], best.first_angles[0]
        is_far = abs(origins[row] - key.origins[0]) > _KEY_METRES
        if is_far or angle_between(best.first_angles, key.first_angles)[0] > _KEY_RADIANS or agreement < 0.5:
            key = best
    return scans


def _fitted(scan: Scans, key: Scans) -> Scans:
    pieces = cut(scan)
    is_wall = pieces.widths > _LANDMARK
    shifts = align(pieces, scan.origins, key, is_wall, is_wall)
    if shifts is None:
        return scan
    origins = shifts.of(np.zeros(1, dtype=np.int64), scan.origins)
    return scan._replace(origins=origins, first_angles=scan.first_angles + np.angle(shifts.turns))


def _agreement(scan: Scans, key: Scans) -> float:
    """Of the returns that lie on a beam of `key` that had a return, the share that agree with it."""
    points = cut(scan).points
    distances, beams = key.polar(np.zeros(len(points), dtype=np.int64), points)
    ranges: Array = key.ranges[0, np.clip(np.rint(beams).astype(np.int64), 0, key.beams - 1)]
    misfits = np.abs(ranges - distances)[ranges < np.inf]
    return float(np.mean(misfits < _AGREES)) if len(misfits) else 1.0
