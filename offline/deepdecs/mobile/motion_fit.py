"""A robot's latency, acceleration and deceleration, from what it was told and what it did.

The wheels are taken to follow `cmd_vel` late, up to a top speed, and no faster than two limits. The four are fitted by
least squares, with a loss that a glitch in the odometry cannot sway. Slow odometry or gentle commands bound a limit
from below only. It is then lowered to the gentlest that fits as well: a study must not count on braking never seen.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from deepdecs.feedback import log
from deepdecs.io.drives import RecordedDrive, Speeds, read_drive
from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError, naming

LIMITS = ("acceleration", "deceleration")
_MAX_LATENCY = 2.0
_RATES = (0.02, 20.0)  # m/s²
_MAX_COMMANDS, _MAX_SAMPLES = 5000, 10_000
#: Drives that stop by themselves when commands cease do so after about one of these times.
_TIMEOUTS = (np.inf, 0.25, 0.5, 1.0)
_LEAST_SPEED = 0.03
#: Residuals beyond this share of the top speed count less than their squares.
_GLITCH_SHARE = 0.1
#: A robot that is further from its fit on average, as a share of its speed, was not following these commands.
_MOST_MISFIT = 0.35
#: A fit is as good if it is worse by at most this many samples' mean loss: two standard errors.
_AS_GOOD = 4.0
#: A limit stays at its best fit if it cannot be lowered to this share of that.
_WELL_KNOWN = 0.9
_FEW_CHANGES = 3
_FAR_FASTER = 1.3


class FittedMotion(NamedTuple):
    latency: float
    acceleration: float
    deceleration: float
    top_speed: float  # the most that it drove, or would


class Fit(NamedTuple):
    motion: FittedMotion
    error: float  # the mean distance of the odometry from the fit while driving, in m/s
    notes: list[str]


def measured_robot(bag: Path, topics: Sequence[str], given: Mapping[str, float]) -> dict[str, float]:
    """The `given` facts of a robot, with those of its motion that they lack taken from a bag."""
    drive = read_drive(bag, topics)
    with naming(bag):
        motion, error, notes = fit_motion(drive, [limit for limit in LIMITS if limit not in given])
    fitted = {"latency": round(motion.latency, 2), **{key: float(f"{getattr(motion, key):.3g}") for key in LIMITS}}
    used = {key: value for key, value in fitted.items() if key not in given}
    listed = ", ".join(f"{key} {value:g} {'s' if key == 'latency' else 'm/s²'}" for key, value in used.items())
    log.info(f"{bag}: {listed or 'nothing is taken from it'}; the odometry is within {error:.2g} m/s of the fit")
    fastest = min(motion.top_speed, float(np.percentile(np.abs(drive.measured.values), 99)))
    if given.get("speed", 0) > _FAR_FASTER * fastest:
        notes.append(f"the robot drove at up to {fastest:.2g} m/s, and may brake otherwise from {given['speed']:g}")
    for note in notes:
        log.warning(f"{bag}: {note}")
    return {**used, **given}


def fit_motion(drive: RecordedDrive, needed: Collection[str] = LIMITS) -> Fit:
    """Raises InputError unless the drive shows the `needed` limits."""
    problem = min((_Problem(drive, timeout) for timeout in _timeouts(drive.commanded)), key=lambda one: one.start[0])
    changes = problem.changes_of_speed()
    for limit in needed:
        if not changes[limit]:
            lack = "sets off" if limit == LIMITS[0] else "stops"
            raise InputError(f"the robot never {lack} in it; record a few starts and stops, or give --{limit}")
    motion = problem.best()
    error, speed = problem.misfit(motion)
    if error > _MOST_MISFIT * speed or motion.latency > 0.95 * _MAX_LATENCY:
        raise InputError(
            f"the odometry does not follow the commands: it is off by {error:.2f} m/s on average. "
            "Name the topic that the drive obeys with --drive-topics CMD,ODOM"
        )
    notes = []
    allowed = problem.loss(motion) * (1 + _AS_GOOD / len(problem.measured.times)) + 1e-9
    for limit in reversed(LIMITS):
        is_open = problem.retimed(motion._replace(**{limit: 3 * getattr(motion, limit)}))[0] <= allowed
        gentlest = problem.gentlest(motion, limit, allowed)
        motion = gentlest if getattr(gentlest, limit) < _WELL_KNOWN * getattr(motion, limit) else motion
        if limit in needed and is_open:
            notes.append(f"the {limit} is the least that fits; sharper commands or faster odometry may show more")
        if limit in needed and changes[limit] < _FEW_CHANGES:
            notes.append(f"the {limit} rests on {changes[limit]} change(s) of speed; record a few more")
    return Fit(motion, error, notes)


def _timeouts(commanded: Speeds) -> list[float]:
    """Those that would have made a difference."""
    silences = np.diff(commanded.times, append=commanded.times[-1] + 2)[commanded.values != 0]
    return [timeout for timeout in _TIMEOUTS if timeout == np.inf or (silences > timeout).any()]


class _Problem:
    """One drive, with a zero put in wherever the commands cease for `timeout`."""

    def __init__(self, drive: RecordedDrive, timeout: float) -> None:
        times, values = drive.commanded
        ceases = np.flatnonzero(np.diff(times, append=np.inf) > timeout)
        times, values = np.insert(times, ceases + 1, times[ceases] + timeout), np.insert(values, ceases + 1, 0)
        changes = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
        end = times[changes[_MAX_COMMANDS]] if len(changes) > _MAX_COMMANDS else np.inf
        self._commanded = Speeds(times[changes[:_MAX_COMMANDS]], values[changes[:_MAX_COMMANDS]])

        stamps, speeds = drive.measured
        kept = np.flatnonzero((stamps >= times[0]) & (stamps < end))
        kept = kept[:: len(kept) // _MAX_SAMPLES + 1]
        self.measured = Speeds(stamps[kept], speeds[kept])
        moving = np.abs(speeds[kept])[np.abs(speeds[kept]) > _LEAST_SPEED]
        if len(moving) < 5 or not values.any():
            raise InputError("the robot does not drive in it")
        self._first_speed = float(np.interp(times[0], stamps, speeds))
        self._top = float(np.percentile(moving, 90))
        rates = np.geomspace(0.1, 6, 6)
        self.start = min(self.retimed(FittedMotion(0, *pair, self._top)) for pair in itertools.product(rates, rates))

    def changes_of_speed(self) -> dict[str, int]:
        """How often it gets from nearly standing to much of its speed, and back."""
        speeds = np.abs(self.measured.values) / self._top
        steps = np.diff((speeds > 0.5)[(speeds > 0.5) | (speeds < 0.2)].astype(int))
        return dict(zip(LIMITS, (int((steps > 0).sum()), int((steps < 0).sum())), strict=True))

    def best(self) -> FittedMotion:
        def motion_at(point: Array) -> FittedMotion:
            return FittedMotion(float(point[0]), *np.exp(point[1:]).tolist())

        start = np.append(self.start[1].latency, np.log(self.start[1][1:]))
        bounds: list[Any] = [(0, _MAX_LATENCY), np.log(_RATES), np.log(_RATES), np.log([self._top / 2, self._top * 2])]
        start = np.clip(start, *np.transpose(bounds))
        options = {"initial_simplex": np.vstack([start, start + np.diag([0.1, 0.4, 0.4, 0.1])]), "xatol": 2e-3}
        found = minimize(
            lambda at: self.loss(motion_at(at)), start, method="Nelder-Mead", bounds=bounds, options=options
        )
        return motion_at(found.x)

    def gentlest(self, motion: FittedMotion, limit: str, allowed: float) -> FittedMotion:
        """With the least value of `limit` whose loss is `allowed`, found by halving."""
        low, high = _RATES[0], getattr(motion, limit)
        while high > 1.01 * low:
            middle = (low * high) ** 0.5
            loss, tried = self.retimed(motion._replace(**{limit: middle}))
            low, high, motion = (low, middle, tried) if loss <= allowed else (middle, high, motion)
        return motion

    def retimed(self, motion: FittedMotion) -> tuple[float, FittedMotion]:
        """The least loss over all latencies, and the motion with that one."""
        starts = self._speeds_at_commands(motion)

        def loss_at(latency: float) -> float:
            return self.loss(motion._replace(latency=latency), starts)

        step = _MAX_LATENCY / 10
        nearest = min(np.arange(step / 2, _MAX_LATENCY, step), key=loss_at)
        found = minimize_scalar(loss_at, bounds=(max(nearest - step, 0), nearest + step), options={"xatol": 1e-3})
        return float(found.fun), motion._replace(latency=float(found.x))

    def loss(self, motion: FittedMotion, starts: Array | None = None) -> float:
        residuals = (self._fitted(motion, starts) - self.measured.values) / (_GLITCH_SHARE * self._top)
        return float(np.log1p(residuals**2).sum())

    def misfit(self, motion: FittedMotion) -> tuple[float, float]:
        """The mean error and the mean speed, while the robot drives or should."""
        fitted, measured = self._fitted(motion), self.measured.values
        driving = np.maximum(np.abs(fitted), np.abs(measured)) > _LEAST_SPEED
        return float(np.abs(fitted - measured)[driving].mean()), float(np.abs(measured[driving]).mean())

    def _fitted(self, motion: FittedMotion, starts: Array | None = None) -> Array:
        """The speeds at the odometry's times. `starts` are those at each command, if they are known already."""
        starts = self._speeds_at_commands(motion) if starts is None else starts
        times, wanted = self._commanded.times, np.clip(self._commanded.values, -motion.top_speed, motion.top_speed)
        heard = self.measured.times - motion.latency
        last = np.maximum(np.searchsorted(times, heard, side="right") - 1, 0)
        speeds, wanted, seconds = starts[last], wanted[last], np.maximum(heard - times[last], 0)
        # As in `_after`, for all samples at once.
        slowest = np.where(speeds * wanted > 0, np.sign(speeds) * np.minimum(np.abs(speeds), np.abs(wanted)), 0)
        braking = np.minimum(np.abs(speeds - slowest) / motion.deceleration, seconds)
        speeds = speeds - np.sign(speeds) * motion.deceleration * braking
        gain = motion.acceleration * (seconds - braking)
        return np.asarray(speeds + np.clip(wanted - speeds, -gain, gain))

    def _speeds_at_commands(self, motion: FittedMotion) -> Array:
        wanted = np.clip(self._commanded.values, -motion.top_speed, motion.top_speed).tolist()
        speeds = [self._first_speed]
        for target, seconds in zip(wanted, np.diff(self._commanded.times).tolist(), strict=False):
            speeds.append(_after(speeds[-1], target, seconds, motion))
        return np.array(speeds)


def _after(speed: float, wanted: float, seconds: float, motion: FittedMotion) -> float:
    """It brakes for as long as it is too fast or goes the wrong way, and speeds up for the rest of the time."""
    excess = max(abs(speed) - abs(wanted), 0) if speed * wanted > 0 else abs(speed)
    braking = min(excess / motion.deceleration, seconds)
    speed -= (1 if speed > 0 else -1) * motion.deceleration * braking
    gain = motion.acceleration * (seconds - braking)
    return speed + min(max(wanted - speed, -gain), gain)
