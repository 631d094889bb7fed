"""From sensor_msgs/LaserScan, as real drivers fill it in, to `Scans`. It takes rclpy's messages and a bag's alike.

Few drivers follow REP 117. They report an empty beam as 0 or NaN, or leave it out; their beam count changes from turn
to turn; and their `range_max` may be 0, 100 m, or the scan's longest return.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array, indices
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.footprint import Footprint
from deepdecs_ros.mobile.lidar.scan import Scans, cut
from deepdecs_ros.mobile.odometry import Motion, Pose
from deepdecs_ros.mobile.world import Sensor

MAX_BEAMS = 20_000
#: Each value of `no_return`, and what its driver does for an empty beam.
NO_RETURN = {"inf": "sends +inf", "zero": "sends 0", "nan": "sends NaN", "absent": "leaves the beam out"}
_MAX_TILT = math.radians(10)
_MAX_SWEEP_SECONDS = 0.5
#: Some drivers send `range_max` or more for an empty beam. It takes this many equal ranges, this near to it in metres.
_SENTINELS, _AT_THE_LIMIT = 3, 2e-3
#: A lidar's span varies by this many radians from turn to turn, and its step by this share.
_SPAN_JITTER, _STEP_JITTER = math.radians(4), 0.3
#: Invalid beams are strays, and take their neighbour's range, if they are this many or span this many radians.
_STRAY_BEAMS, _STRAY_ANGLE = 2, math.radians(2.5)
#: Shares of a scan's beams: a few, enough to mention, and most.
_FEW, _MANY, _MOST = 0.02, 0.1, 0.5
#: A return at this share of the range is about to fade out.
_FADING = 0.85
#: A scan with more than this share of unknown beams is a fault.
_MAX_UNKNOWN = 0.85
#: Seconds of equal scans that make a fault: of a lidar that has shown noise, and of one that the robot has moved.
_NOISY_SECONDS, _MOVED_SECONDS = 0.45, 0.25
#: A lidar has noise if, while it stands, this many returns and this share of all change against their neighbours.
_NOISY_RETURNS, _NOISY_SHARE = 10, 0.15
#: A moved lidar contradicts itself if this share of its returns are further than these metres from where they were.
_MISPLACED_SHARE, _MISPLACED_METRES = 0.1, 0.02


class Beams(NamedTuple):
    """One scan in the lidar's own frame, anticlockwise. Its ranges are as sent, or once decoded as in `Scans`."""

    ranges: Array  # (beams,)
    first_angle: float
    step: float
    range_min: float
    range_max: float
    sweep: float

    @classmethod
    def of(cls, message: Any) -> "Beams":
        ranges, step = np.array(message.ranges, dtype=np.float32), float(message.angle_increment)
        if len(ranges) > MAX_BEAMS:
            raise InputError(f"the scan has {len(ranges):,} ranges, past the limit of {MAX_BEAMS:,}")
        span = step * (len(ranges) - 1)
        fits = abs(step) > math.tau / 1e5 and abs(span) <= 1.1 * math.tau and abs(message.angle_min) <= 2 * math.tau
        if len(ranges) > 1 and not fits:
            raise InputError(
                f"the scan's {len(ranges):,} ranges, from an angle_min of {message.angle_min:g} in steps of {step:g}, "
                "do not fit one turn; the angles must be in radians"
            )
        if not math.isfinite(message.range_min):
            raise InputError(f"the scan's range_min is {message.range_min:g}")
        sweep = abs(message.time_increment) * len(ranges)
        limits = (max(float(message.range_min), 1e-6), float(message.range_max))
        rest = (abs(step), *limits, sweep if sweep < _MAX_SWEEP_SECONDS else 0.0)
        return cls(ranges[::-1], message.angle_min + span, *rest) if step < 0 else cls(ranges, message.angle_min, *rest)

    @property
    def span(self) -> float:
        return self.step * len(self.ranges)

    @property
    def is_return(self) -> Array:
        return np.asarray((self.ranges >= self.range_min) & (self.ranges < np.inf))

    @property
    def longest(self) -> float:
        return float(self.ranges[self.is_return].max(initial=0))

    @property
    def is_trimmed(self) -> bool:
        """Whether it begins and ends with a return, as it does if the driver leaves empty beams out."""
        return len(self.ranges) < 2 or bool(self.is_return[[0, -1]].all())

    def marked(self, no_return: str) -> Array:
        """(beams,): whether each holds what such a driver sends for an empty beam."""
        if no_return in ("nan", "absent"):
            return np.asarray(np.isnan(self.ranges))
        return np.asarray(self.ranges == (0 if no_return == "zero" else np.inf))

    def placed(self, pose: Pose) -> Scans:
        """A decoded scan as one scene. `pose` is the lidar's in the fixed frame."""
        (x_x, _, _), (x_y, _, _), (_, _, upright) = pose.rotation.tolist()
        if abs(upright) < math.cos(_MAX_TILT):
            tilt = math.degrees(math.acos(abs(upright)))
            raise InputError(f"the lidar is tilted by {tilt:.0f}°; it must be level, either way up")
        ranges, first_angle = self.ranges, self.first_angle
        if upright < 0:
            ranges, first_angle = ranges[::-1], -first_angle - self.step * (len(ranges) - 1)
        origins, first_angles = (
            np.array([complex(*pose.translation[:2])]),
            np.array([math.atan2(x_y, x_x) + first_angle]),
        )
        return Scans(ranges[None].copy(), origins, first_angles, self.step, self.range_max, self.sweep, self.range_min)


class Decoder:
    """Decodes one lidar's scans onto one grid of beams. An empty beam is free out to `sensor.range` at most."""

    def __init__(self, sensor: Sensor) -> None:
        self._no_return, self._range = sensor.no_return, sensor.range
        self._grid: Beams | None = None
        self._last: Beams | None = None
        self._is_confirmed = self._limit_follows = False
        self._span_changes, self._span = 0, 0.0
        #: Set while the scans hint at another `no_return`, without proving it.
        self.warning = ""

    def decode(self, beams: Beams) -> Beams:
        if len(beams.ranges) < 2:
            if self._no_return != "absent" or self._grid is None:
                raise InputError(f"the scan has {len(beams.ranges)} ranges; it needs at least 2")
            angle = beams.first_angle if math.isfinite(beams.first_angle) else 0.0
            beams = beams._replace(first_angle=angle, step=self._grid.step)
        last, self._last = self._last, beams
        ranges, longest = beams.ranges.copy(), beams.longest
        if last and last.range_max != beams.range_max and abs(longest - beams.range_max) < 10 * _AT_THE_LIMIT:
            self._limit_follows = True
        has_limit = beams.range_max > beams.range_min and not self._limit_follows
        at_limit = ranges == longest
        if has_limit and longest > beams.range_max - _AT_THE_LIMIT and np.count_nonzero(at_limit) >= _SENTINELS:
            ranges[at_limit] = np.inf
        ranges[beams.marked(self._no_return)] = np.inf
        ranges[ranges == -np.inf] = beams.range_min  # too close to measure
        ranges[~(ranges >= np.float32(beams.range_min))] = 0
        _fill_strays(ranges, beams.step)
        range_max = min(beams.range_max, self._range) if has_limit else self._range
        return self._on_grid(beams._replace(ranges=ranges, range_max=range_max))

    def check_no_return(self, beams: Beams) -> None:
        """Raises InputError if the lidar's scans show that `no_return` is wrong.

        A sector that is cropped or has failed looks much like an empty one, and advice to take it for empty would be
        dangerous. So a lidar that has once sent the expected value gets no advice but `inf` or `absent`.
        """
        count, setting = max(len(beams.ranges), 1), self._no_return
        infinite = np.count_nonzero(beams.marked("inf"))
        if setting != "inf" and infinite > _FEW * count:
            raise InputError(self._advice("inf"))
        self._is_confirmed |= bool(beams.marked(setting).any())
        self.warning = ""
        if setting == "absent" or (self._is_confirmed and setting != "nan"):
            return
        if abs(beams.span - self._span) > _SPAN_JITTER:
            self._span, self._span_changes = beams.span, (self._span_changes + 1) * beams.is_trimmed
        far = _FADING * max(beams.longest, min(beams.range_max, self._range))
        ends_fade = len(beams.ranges) > 1 and beams.is_trimmed and beams.ranges[[0, -1]].min() > far
        if self._span_changes > 2 or (ends_fade and _is_lopsided(beams)):
            raise InputError(self._advice("absent"))
        for other in () if self._is_confirmed else ("zero", "nan"):
            marked = beams.marked(other)
            share = np.count_nonzero(marked) / count
            if share > _FEW and not marked.all():
                found = "absent" if other == "nan" and beams.is_trimmed and _is_lopsided(beams) else other
                if share > _MOST or _fades_out(beams, marked):
                    raise InputError(self._advice(found))
                if share > _MANY:
                    self.warning = f"{share:.0%} of the beams are invalid. {self._advice(found)}"

    def _advice(self, value: str) -> str:
        return (
            f"no_return is '{self._no_return}', but the scans suggest '{value}': "
            f"if the driver {NO_RETURN[value]} where nothing is in range, set no_return:={value}"
        )

    def _on_grid(self, beams: Beams) -> Beams:
        """The grid is the first scan's, or a full turn if empty beams are left out. A scan may outgrow it."""
        grid, is_absent = self._grid, self._no_return == "absent"
        if grid is None or not math.isclose(beams.step, grid.step, rel_tol=_STEP_JITTER):
            count = round(math.tau / beams.step)
            full_turn = beams._replace(ranges=np.empty(count), first_angle=-math.pi, step=math.tau / count)
            grid = full_turn if is_absent else beams
        start = math.remainder(beams.first_angle - grid.first_angle, math.tau)
        is_inside = start >= -_SPAN_JITTER and start + beams.span <= grid.span + _SPAN_JITTER
        grid = self._grid = grid if is_inside or grid.span > math.tau - _SPAN_JITTER else beams
        if (beams.span, beams.first_angle) == (grid.span, grid.first_angle) and beams.step == grid.step:
            return beams
        # The grid turns by less than a beam, so that it meets the scan's own beams.
        first_angle = grid.first_angle + math.remainder(beams.first_angle - grid.first_angle, grid.step)
        angles = first_angle - beams.first_angle + grid.step * np.arange(len(grid.ranges))
        nearest = ((angles + beams.step / 2) % math.tau / beams.step).astype(np.int64)
        ranges = np.append(beams.ranges, np.float32(np.inf if is_absent else 0))[np.minimum(nearest, len(beams.ranges))]
        _fill_strays(ranges, grid.step)
        return beams._replace(ranges=ranges, first_angle=first_angle, step=grid.step)


def no_return_of(scans: Sequence[Beams]) -> str:
    """How the driver of a whole recording reports an empty beam. Beams that never return may be a cropped sector."""
    if sum(np.count_nonzero(scan.marked("inf")) > _FEW * len(scan.ranges) for scan in scans) > _FEW * len(scans):
        return "inf"
    if all(scan.is_trimmed for scan in scans) and np.ptp([scan.span for scan in scans]) > _SPAN_JITTER:
        return "absent"
    count = min(len(scan.ranges) for scan in scans)
    has_returned = np.any([scan.is_return[:count] for scan in scans], axis=0)
    shares = {}
    for value in ("zero", "nan"):
        marked = np.array([scan.marked(value)[:count] for scan in scans])
        if marked.sum() > _MOST * marked.size or (marked & has_returned).sum() > _FEW * marked.size:
            shares[value] = marked.mean()
    return max(shares, key=shares.__getitem__, default="inf")


def range_of(scans: Sequence[Beams]) -> float:
    """The range of a whole recording's lidar: its `range_max`, if that is constant and the returns bear it out."""
    limits, longest = {scan.range_max for scan in scans}, max(scan.longest for scan in scans)
    limit = max(limits)
    if len(limits) > 1 or not 0 < limit < math.inf:
        return longest or Sensor.range
    return limit if longest > limit / 2 else max(longest, min(limit, Sensor.range))


def _fill_strays(ranges: Array, step: float) -> None:
    """A few invalid beams neither break up a leg nor make a blind sector: each takes the nearest valid range."""
    invalid = indices(ranges == 0)
    if 0 < len(invalid) < len(ranges):
        valid = indices(ranges)
        places = np.searchsorted(valid, invalid)
        bounds = np.concatenate([[-1], valid, [len(ranges)]])
        is_stray = bounds[places + 1] - bounds[places] - 1 <= max(_STRAY_BEAMS, _STRAY_ANGLE / step)
        before, after = valid[np.maximum(places - 1, 0)], valid[np.minimum(places, len(valid) - 1)]
        lead = (invalid - before) - (after - invalid)
        takes_after = np.where(lead == 0, ranges[after] < ranges[before], lead > 0)
        ranges[invalid[is_stray]] = ranges[np.where(takes_after, after, before)[is_stray]]


def _is_lopsided(beams: Beams) -> bool:
    """A lidar's own sector is a full turn, or lies evenly about its x axis."""
    return beams.span < math.tau - _SPAN_JITTER and abs(2 * beams.first_angle + beams.span) > _SPAN_JITTER


def _fades_out(beams: Beams, marked: Array) -> bool:
    """Whether a wide run of marked beams lies between two returns at the end of the range, as down a corridor."""
    others = indices(~marked)
    is_far = beams.ranges[others] > _FADING * max(beams.range_max, beams.longest)
    return bool((is_far[1:] & is_far[:-1] & (np.diff(others) * beams.step > 2 * _STRAY_ANGLE)).any())


class Lidar:
    """One lidar on a live robot: its scans are decoded, placed, self-masked and checked."""

    def __init__(self, footprint: Footprint, sensor: Sensor) -> None:
        self._footprint, self.decoder = footprint, Decoder(sensor)
        self._repeated: tuple[float, Beams, Scans] | None = None  # the first of the latest run of equal scans
        self._is_noisy = self._is_frozen = False

    def scans(self, beams: Beams, pose: Pose, robot: Motion) -> Scans:
        """`pose` and `robot` are in the fixed frame. Raises InputError if the scan cannot be trusted."""
        self.decoder.check_no_return(beams)
        beams = self.decoder.decode(beams)
        scans = beams.placed(pose)
        self._hide_body(scans, robot)
        if (unknown := np.count_nonzero(scans.ranges == 0)) > _MAX_UNKNOWN * scans.beams:
            raise InputError(
                f"the scan is mostly invalid: {unknown:,} of {scans.beams:,} ranges are NaN, under range_min or "
                "inside the robot; is the lidar covered?"
            )
        if self._repeated and not scans.has_beams_of(self._repeated[2]):
            self._repeated = None
        if self._has_frozen(robot.stamp / 1e9, beams, scans):
            raise InputError("the scan is frozen: it repeats the same ranges under new stamps")
        return scans

    def _hide_body(self, scans: Scans, robot: Motion) -> None:
        offset, ranges = complex(scans.origins[0]) - robot.position, scans.ranges[0]
        near = indices(ranges < self._footprint.circumscribed_radius + abs(offset))
        if len(near):
            points = offset + ranges[near] * np.exp(1j * (scans.first_angles[0] + near * scans.step))
            ranges[near[self._footprint.clearance(points * np.exp(-1j * robot.heading)) < 0]] = 0

    def _has_frozen(self, time: float, beams: Beams, scans: Scans) -> bool:
        """Equal scans alone prove nothing: a simulator may have no noise. A fault lasts as long as they do."""
        if self._repeated is None or not np.array_equal(beams.ranges, self._repeated[1].ranges):
            if self._repeated and not self._is_noisy:
                self._is_noisy = _shows_noise(self._repeated[2], scans)
            self._repeated, self._is_frozen = (time, beams, scans), False
        elif not self._is_frozen and np.isfinite(beams.ranges).any():
            seconds, first = abs(time - self._repeated[0]), self._repeated[2]
            self._is_frozen = (self._is_noisy and seconds > _NOISY_SECONDS) or (
                seconds > _MOVED_SECONDS and not scans.stands_as(first) and _contradicts(first, scans)
            )
        return self._is_frozen


def _shows_noise(before: Scans, now: Scans) -> bool:
    """What moves changes neighbouring ranges alike, and noise does not."""
    if not now.stands_as(before):
        return False
    both = np.isfinite(before.ranges) & np.isfinite(now.ranges)
    changes = np.diff(now.ranges[both] - before.ranges[both])
    zigzags = np.count_nonzero((changes[1:] * changes[:-1] < 0) & (np.abs(changes[1:]) < 0.1))
    return bool(zigzags >= max(_NOISY_RETURNS, _NOISY_SHARE * len(changes)))


def _contradicts(before: Scans, now: Scans) -> bool:
    """Whether what `before` showed is not where `now` shows it. Along a bare corridor, equal scans are right."""
    points = cut(before).points
    distances, beams = now.polar(np.zeros(len(points), dtype=np.int64), points)
    in_view = (beams >= 0) & (beams < now.beams - 1) & (distances < now.range_max)
    either_side = now.ranges[0, beams[in_view].astype(np.int64) + np.array([[0], [1]])]
    misplaced = np.maximum(either_side.min(axis=0) - distances[in_view], distances[in_view] - either_side.max(axis=0))
    return bool(np.count_nonzero(misplaced > _MISPLACED_METRES) > _MISPLACED_SHARE * len(misplaced))
