"""Ground truth: what each motion primitive would have led to, by where people really went.

A study labels its rollouts with this, and the robot its own looks a moment later, by joining the frames round a look
into tracks. So every look gets its class, whether the robot drove or stood, and whatever the network made of it.
"""

import dataclasses
from collections import deque
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.contacts import closing_speeds, gaps, headings_along
from deepdecs_ros.mobile.line_tracker import Frame, Memory
from deepdecs_ros.mobile.motion import VelocityState, motion_of
from deepdecs_ros.mobile.primitives import BRAKING, FIRST_ACTIONS, PRIMITIVES, STOP, Forecast, forecast, times_of
from deepdecs_ros.mobile.scenes import Arcs
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, World
from deepdecs_ros.stamps import SECOND

#: Of no contact, of one that is not the robot's fault, and of one that is.
HARMS = (0.0, 0.3, 1.0)
AT_FAULT = 2
#: In m/s. It is below the slow share of a creep, or that would carry the robot through someone who stands.
_PRESSING_SPEED = 0.005
_LABEL_MARGIN = 0.05  # metres


def harms(world: World, arcs: Arcs, paths: Array, forecasts: Forecast) -> Array:
    """(people, primitives), from 0 to 1. `paths` (people, times) are in the arc's frame, and NaN after leaving.

    `arcs` and `forecasts` are those of each person's scene.
    """
    return np.asarray(
        np.take(HARMS, degrees_of_harm(world, arcs, paths, forecasts, strict=True).max(axis=-1, initial=0))
    )


def degrees_of_harm(world: World, arcs: Arcs, paths: Array, forecasts: Forecast, *, strict: bool = False) -> Array:
    """(people, primitives, times): places among `HARMS`.

    Being within reach already does not count, nor does what the brakes cannot undo of it. Pressing on into someone who
    is does, however gently. A look's class is judged `strict`ly: pressing on is at fault, and people get a margin,
    without which a robot that acts on the true class would graze them.
    """
    if strict:
        world = dataclasses.replace(world, agent_radius=world.agent_radius + _LABEL_MARGIN)
    apart = paths[:, None].astype(np.complex64) - forecasts.positions
    within = apart.real**2 + apart.imag**2 < world.reach**2
    headings = headings_along(arcs, forecasts.positions) if world.footprint else forecasts.positions  # a disc has none
    if world.footprint:
        within[within.copy()] = gaps(world, apart[within], headings[within]) < 0
    begins = np.diff(within, axis=-1, prepend=True) & within
    speeds = np.abs(forecasts.velocities)
    counts = begins | (within & (speeds > speeds[:, BRAKING, None]))
    curvatures = np.broadcast_to(arcs.curvatures[:, None, None], counts.shape)
    towards = closing_speeds(world, *(one[counts] for one in (apart, headings, forecasts.velocities, curvatures)))
    degrees = np.zeros(within.shape, dtype=np.int8)
    presses = (towards > _PRESSING_SPEED) & ~begins[counts]
    degrees[counts] = np.where((towards > AT_FAULT_SPEED) | (presses & strict), AT_FAULT, begins[counts] | presses)
    return degrees


def least_harms(primitive_harms: Array) -> Array:
    """(looks, actions) from (looks, primitives): that of the best primitive which begins with each action."""
    return np.column_stack([primitive_harms[:, action == FIRST_ACTIONS].min(axis=1) for action in range(STOP + 1)])


def true_classes(primitive_harms: Array) -> Array:
    """(looks,) from (looks, primitives): the fastest action that runs into nobody.

    Where every primitive runs into someone, stopping does so the most gently.
    """
    is_safe = least_harms(primitive_harms) < HARMS[AT_FAULT]
    return np.where(is_safe.any(axis=1), is_safe.argmax(axis=1), STOP)


#: Labelling several looks costs little more than labelling one.
_LOOKS_PER_BATCH = 10
_MAX_LOOKS = 4096
#: Slower than this share of its speed, the robot stands.
STANDING = 0.05
#: Faster than this multiple, its odometry has jumped.
_JUMPING = 4.0
#: A noisy detection is replaced by a line through those of the same person within this time either way.
_SMOOTHING_SECONDS = 0.35


class Stretch(NamedTuple):
    """What the robot did from one observation to the next. Standing while nobody asks it to move is no waiting."""

    metres: float
    driven: float  # seconds
    waited: float  # seconds lost against the ungated robot
    contact: bool  # for a format 2 robot, only while it drives
    impact: float = 0.0  # the robot's speed towards someone as a contact with them began, in m/s
    people: int = 0  # who were tracked


class Label(NamedTuple):
    """The truth about the observation with this stamp, in nanoseconds. Classes go by name, or by number from 0."""

    stamp: int
    true_class: int | str | None
    stretch: Stretch | None = None


class RememberedLook(NamedTuple):
    """What was known and asked at one observation. Places and directions are in the fixed frame."""

    stamp: int
    robot: complex
    direction: complex  # of the commanded arc
    wanted: bool  # whether anyone asks the robot to move
    frame: Frame
    people: int = 0  # tracked, whether or not they are in this frame
    arcs: Arcs | None = None  # this and the next are for a mobile robot
    velocity_state: VelocityState | None = None


class Past(NamedTuple):
    """Some looks, and the people round them. The arrays are (looks,), with times on the clock of the tracks."""

    looks: list[RememberedLook]
    tracks: Tracks
    times: Array
    places: Array
    seconds: Array  # until the next look
    steps: Array  # that the robot made meanwhile


class Labeller:
    """Keeps the last few seconds of looks, and gives each its label once enough has been seen after it.

    Each kind of robot says what its classes are, and what counts of its driving.
    """

    def __init__(self, world: World) -> None:
        self.world = world
        # Someone who is missed for a few frames is placed by their detections before and after.
        coast = Memory.of(world).coast
        self._margin = round(max(coast, _SMOOTHING_SECONDS) * SECOND)
        self._delay = round(world.horizon * SECOND) + self._margin
        self._longest_gap = round(max(coast, world.look) * SECOND)
        self._looks: deque[RememberedLook] = deque()
        self._labelled = 0  # how many of the looks are kept only for their frames

    def observe(self, look: RememberedLook) -> list[Label]:
        """The labels that are now due, oldest first."""
        labels = [] if self._follows_on(look) else self.flush()
        self._looks.append(look)
        batch_end = self._labelled + _LOOKS_PER_BATCH
        if len(self._looks) > batch_end and look.stamp - self._looks[batch_end - 1].stamp >= self._delay:
            labels += self._label_until(batch_end)
        return labels

    def flush(self) -> list[Label]:
        """Label what is left, and start afresh. Looks whose horizon was not watched to its end get no class."""
        labels = self._label_until(len(self._looks) - 1) if len(self._looks) - 1 > self._labelled else []
        self._looks.clear()
        self._labelled = 0
        self.restart()
        return labels

    def _follows_on(self, look: RememberedLook) -> bool:
        """Not after a gap in the frames, or a jump in time or place: nothing is known of what lay between."""
        if not self._looks:
            return True
        gap = look.stamp - self._looks[-1].stamp
        farthest = _JUMPING * self.world.speed * max(gap / SECOND, self.world.frame_seconds)
        near = abs(look.robot - self._looks[-1].robot) <= farthest
        return 0 < gap <= self._longest_gap and near and len(self._looks) < _MAX_LOOKS

    def _label_until(self, end: int) -> list[Label]:
        """Label the waiting looks before position `end`, each of which has another after it."""
        world, looks, due = self.world, list(self._looks), slice(self._labelled, end)
        # Each is (looks,). Times count from the oldest, since a float cannot hold a stamp's nanoseconds.
        times = np.array([look.stamp - looks[0].stamp for look in looks]) / SECOND
        places = np.array([look.robot for look in looks], dtype=complex)
        tracks = _tracks_of([look.frame for look in looks], times, smoothed=world.sensor.noise > 0)
        past = Past(looks[due], tracks, times[due], places[due], np.diff(times)[due], np.diff(places)[due])

        classes, stretches = self.classes(past), self.stretches(past)
        watched = times[due] + world.horizon <= times[-1] + 1e-6
        labels = [
            Label(look.stamp, int(true_class) if known else None, stretch._replace(people=look.people))
            for look, true_class, known, stretch in zip(looks[due], classes, watched, stretches, strict=True)
        ]

        self._labelled = end
        while looks[end].stamp - self._looks[0].stamp > self._margin:
            self._looks.popleft()
            self._labelled -= 1
        return labels

    def classes(self, past: Past) -> Array:
        """(looks,): the true class of each."""
        raise NotImplementedError

    def stretches(self, past: Past) -> list[Stretch]:
        """What the robot did after each look."""
        raise NotImplementedError

    def restart(self) -> None:
        """The next looks do not follow on from the last."""


def _tracks_of(frames: list[Frame], times: Array, *, smoothed: bool) -> Tracks:
    _, people = np.unique(np.concatenate([frame.ids for frame in frames]), return_inverse=True)
    numbers = np.repeat(np.arange(len(frames)), [len(frame.ids) for frame in frames])
    positions = np.concatenate([frame.positions for frame in frames])
    if smoothed and len(people):
        positions = _smoothed(times, people, numbers, positions)
    return Tracks.of(times[numbers], people, positions)


def _smoothed(times: Array, people: Array, frames: Array, positions: Array) -> Array:
    """Local linear regression. The nearest of many noisy detections is too near, which would invent contacts.

    `times` is (frames,). The others give the person, frame and position of each detection.
    """
    seen = np.zeros((people.max() + 1, len(times)))
    placed = np.zeros(seen.shape, dtype=complex)
    seen[people, frames], placed[people, frames] = 1, positions
    offsets = times[:, None] - times  # (neighbouring frame, frame)
    near = np.abs(offsets) <= _SMOOTHING_SECONDS
    count, first_moment, second_moment = ((seen @ (near * offsets**power))[people, frames] for power in range(3))
    total, weighted_total = ((placed @ (near * offsets**power))[people, frames] for power in range(2))
    determinant = count * second_moment - first_moment**2
    fitted = (second_moment * total - first_moment * weighted_total) / np.maximum(determinant, 1e-12)
    return np.asarray(np.where(determinant > 1e-12, fitted, positions))


#: Contacts are looked for at this many moments of each stretch, as shares of it.
_MOMENTS = np.linspace(0, 1, 5)


class PrimitiveLabeller(Labeller):
    """Time is lost against a twin of the robot that has the study's motion and is never held back."""

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._motion = motion_of(world)
        self._twin: VelocityState | None = None

    def restart(self) -> None:
        self._twin = None

    def classes(self, past: Past) -> Array:
        """By the study's own labels, on the paths that were detected."""
        world, (arcs, velocity_state) = self.world, _asked(past)
        paths = _places(past.tracks, past.times[:, None] + times_of(world))  # (people, looks, times)
        paths = (paths - arcs.origins[:, None]) * arcs.directions.conj()[:, None]
        farthest = np.maximum(arcs.speeds, np.abs(velocity_state.speeds)) * world.horizon + world.reach
        person, look = np.nonzero((np.abs(paths) <= farthest[:, None]).any(axis=-1))
        worst = np.zeros((len(past.looks), len(PRIMITIVES)))
        if len(look):
            forecasts = forecast(world, arcs, velocity_state).only(look)
            np.maximum.at(worst, look, harms(world, arcs.only(look), paths[person, look], forecasts))
        return true_classes(worst)

    def stretches(self, past: Past) -> list[Stretch]:
        metres = np.abs(past.steps)
        moving = metres > STANDING * self.world.speed * past.seconds
        wanted = np.array([look.wanted for look in past.looks], dtype=bool)
        touched, impacts = self._contacts(past)
        lost = self._seconds_lost(past, wanted)
        # A robot that is parked is on no leg, whoever walks into it.
        columns = (metres * (moving | wanted), past.seconds * moving, lost, touched & (moving | wanted), impacts)
        return [Stretch(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    def _contacts(self, past: Past) -> tuple[Array, Array]:
        """For each stretch: whether anyone is within reach, and the highest speed towards anyone who comes into it."""
        people = _places(past.tracks, past.times[:, None] + past.seconds[:, None] * _MOMENTS)
        offsets = people - (past.places[:, None] + past.steps[:, None] * _MOMENTS)  # (people, looks, moments)
        arcs = _asked(past)[0]
        headings, velocities = (arcs.directions * arcs.facings)[:, None], (past.steps / past.seconds)[:, None]
        between = gaps(self.world, offsets, headings)
        # NaN is neither, so someone who is first seen within reach was not run into.
        within, beyond = between < 0, between >= 0
        towards = closing_speeds(self.world, offsets, headings, velocities, arcs.curvatures[:, None])
        impacts = np.where(within[..., 1:] & beyond[..., :-1], towards[..., 1:], 0.0)
        return np.asarray(within.any(axis=(0, 2))), impacts.max(axis=(0, 2), initial=0.0)

    def _seconds_lost(self, past: Past, wanted: Array) -> Array:
        """(looks,): the metres by which the twin gains on the robot, at the speed that was asked for."""
        period, (arcs, velocity_state) = self.world.frame_seconds, _asked(past)
        lost = np.zeros(len(past.looks))
        for index, seconds in enumerate(past.seconds.tolist()):
            asked, frames, metres = arcs.speeds[index : index + 1], max(round(seconds / period), 1), 0.0
            twin = self._twin or velocity_state.only(np.array([index]))
            for _ in range(frames):
                twin, step = self._motion.advance(twin, asked * wanted[index])
                metres += float(step[0])
            self._twin = twin
            lost[index] = (metres * seconds / (frames * period) - abs(past.steps[index])) / asked[0]
        return np.asarray(np.clip(lost, 0, past.seconds) * wanted)


def _asked(past: Past) -> tuple[Arcs, VelocityState]:
    """With a scene for each look."""
    arcs = zip(*(look.arcs or () for look in past.looks), strict=True)
    states = zip(*(look.velocity_state or () for look in past.looks), strict=True)
    return Arcs(*map(np.concatenate, arcs)), VelocityState(*map(np.concatenate, states))


def _places(tracks: Tracks, times: Array) -> Array:
    """(people, *times.shape), and NaN where someone has not come yet or has left."""
    paths = [np.interp(times, *tracks.path(person), left=np.nan, right=np.nan) for person in range(tracks.count)]
    return np.array(paths, dtype=complex).reshape(-1, *times.shape)
