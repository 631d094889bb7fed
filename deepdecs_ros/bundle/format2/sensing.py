"""What the robot's sensor and tracker make of a crowd, for many looks at once.

Frame f is at f × the world's `frame_seconds` on the recording's clock. People do not react to the robot, so their
noisy detections are drawn once, and associated once. What the robot knows then depends only on where it has been
during the tracker's window, because that decides which detections were in range.
"""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.association import Associator
from deepdecs_ros.mobile.tracking import Memory, People, estimate
from deepdecs_ros.mobile.tracks import Tracks, spread
from deepdecs_ros.mobile.world import World

MAX_DETECTIONS = 20_000_000
_ROWS_PER_BATCH = 1 << 15


class DetectionLog(NamedTuple):
    """In order of frame. Each field is (detections,)."""

    frames: Array
    positions: Array
    ids: Array  # as the sensor or the association gives them
    people: Array  # who it really was


class Sightings(NamedTuple):
    """Everyone whom the robot tracks at each of several looks, in order of look."""

    people: People
    looks: Array  # which look each belongs to
    who: Array  # the person behind each


def detect(tracks: Tracks, world: World, random: np.random.Generator) -> DetectionLog:
    """Everyone in every frame, with the sensor's noise and dropouts, whatever its range."""
    period, sensor = world.frame_seconds, world.sensor
    if (total := (tracks.last - tracks.first).sum() / period) > MAX_DETECTIONS:
        raise InputError(
            f"the crowd makes {total:,.0f} detections, past the limit of {MAX_DETECTIONS:,}; use less of it"
        )
    first, last = np.ceil(tracks.first / period).astype(np.int64), np.floor(tracks.last / period).astype(np.int64)
    people, frames = spread(first, last + 1)
    paths = [np.interp(np.arange(first[p], last[p] + 1) * period, *tracks.path(p)) for p in range(tracks.count)]
    positions = np.concatenate([np.zeros(0, dtype=complex), *paths])
    positions += sensor.noise * (random.normal(size=len(frames)) + 1j * random.normal(size=len(frames)))

    kept = np.flatnonzero(random.random(len(frames)) >= sensor.dropouts)
    kept = kept[np.argsort(frames[kept], kind="stable")]
    frames, positions, people = frames[kept], positions[kept], people[kept]
    return DetectionLog(frames, positions, people if sensor.ids else _associate(frames, positions, world), people)


def _associate(frames: Array, positions: Array, world: World) -> Array:
    associator = Associator(coast=Memory.of(world).coast, noise=world.sensor.noise)
    ids = np.zeros(len(frames), dtype=np.int64)
    numbers, starts = np.unique(frames, return_index=True)
    for frame, start, stop in zip(numbers.tolist(), starts.tolist(), [*starts[1:].tolist(), len(frames)], strict=False):
        ids[start:stop] = associator.assign(frame * world.frame_seconds, positions[start:stop])
    return ids


class Sensing:
    """Answers as a `Tracker` would that had been fed the same detections frame by frame."""

    def __init__(self, detections: DetectionLog, world: World) -> None:
        self.detections, self._world, self._memory = detections, world, Memory.of(world)
        #: How many frames a look depends on, its own included.
        self.window = int(self._memory.window / world.frame_seconds) + 1
        self._ages = np.arange(self.window) * world.frame_seconds
        self._lay_out(detections)
        # Nearly all sightings are wholly in range, and then do not depend on the robot.
        batches = np.array_split(self._rows, len(self._rows) // _ROWS_PER_BATCH + 1)
        fields = zip(*(self._estimate(rows, *self._history(rows)) for rows in batches), strict=True)
        self._in_full_view = People(*map(np.concatenate, fields))
        wandered = [self._wandered(rows) for rows in batches]
        self._slack = np.concatenate(wandered) + world.speed * self._memory.window

    def _lay_out(self, detections: DetectionLog) -> None:
        """A row for each id and frame, ids one after another with blank rows between, so a window is a slice."""
        ids, first_detection, track = np.unique(detections.ids, return_index=True, return_inverse=True)
        first, last = detections.frames[first_detection], np.zeros(len(ids), dtype=np.int64)
        last[track] = detections.frames
        coasting = int(self._memory.coast / self._world.frame_seconds)
        track_of_row, frame_of_row = spread(first - self.window, last + coasting + 1)
        row_of_first = np.searchsorted(track_of_row, np.arange(len(ids))) + self.window
        detected = row_of_first[track] + detections.frames - first[track]

        self._seen, self._positions = (
            np.zeros(len(track_of_row), dtype=bool),
            np.zeros(len(track_of_row), dtype=complex),
        )
        self._seen[detected], self._positions[detected] = True, detections.positions
        self._ids, who = ids[track_of_row], np.zeros(len(track_of_row), dtype=np.int64)
        who[detected] = detections.people
        row_numbers = np.arange(len(track_of_row))
        newest_seen = np.maximum.accumulate(np.where(self._seen, row_numbers, -self.window))
        tracked = np.flatnonzero((row_numbers - newest_seen <= coasting) & (frame_of_row >= first[track_of_row]))
        # The rows in which someone is tracked, in order of frame.
        self._rows = tracked[np.argsort(frame_of_row[tracked], kind="stable")]
        self._frames, self._who = frame_of_row[self._rows], who[newest_seen[self._rows]]

    def _history(self, rows: Array) -> tuple[Array, Array]:
        """Positions, and whether each was detected: (rows, window), the newest first."""
        window = rows[:, None] - np.arange(self.window)
        return self._positions[window], self._seen[window]

    def _estimate(self, rows: Array, positions: Array, seen: Array) -> People:
        return estimate(self._ids[rows], self._ages, positions, seen, self._memory)

    def _wandered(self, rows: Array) -> Array:
        """How far any detection in the window lies from the estimated position."""
        positions, seen = self._history(rows)
        return np.asarray((np.abs(positions - self._estimate(rows, positions, seen).positions[:, None]) * seen).max(1))

    def look(self, frames: Array, trails: Array) -> Sightings:
        """`trails` (looks, window) is where the robot was at each look's frame, and at those before it."""
        sensor_range = self._world.sensor.range
        looks, entries = spread(np.searchsorted(self._frames, frames), np.searchsorted(self._frames, frames, "right"))
        beyond = np.abs(self._in_full_view.positions[entries] - trails[looks, 0]) - sensor_range
        possible = beyond <= self._slack[entries]
        looks, entries, beyond = looks[possible], entries[possible], beyond[possible]
        people = self._in_full_view.only(entries)

        at_edge = np.flatnonzero(beyond >= -self._slack[entries])
        positions, seen = self._history(self._rows[entries[at_edge]])
        seen &= np.abs(positions - trails[looks[at_edge]]) <= sensor_range
        fresh = (seen & (self._ages <= self._memory.coast)).any(axis=1)
        partial = self._estimate(self._rows[entries[at_edge[fresh]]], positions[fresh], seen[fresh])
        for field, values in zip(people, partial, strict=True):
            field[at_edge[fresh]] = values
        tracked = np.ones(len(looks), dtype=bool)
        tracked[at_edge[~fresh]] = False
        return Sightings(people.only(tracked), looks[tracked], self._who[entries[tracked]])

    def in_frame(self, frame: int, robot: complex) -> DetectionLog:
        """What the sensor reports in one frame."""
        detections = self.detections
        members = np.arange(*np.searchsorted(detections.frames, [frame, frame + 1]))
        in_range = members[np.abs(detections.positions[members] - robot) <= self._world.sensor.range]
        return DetectionLog(*(field[in_range] for field in detections))
