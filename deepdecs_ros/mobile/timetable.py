"""Where everyone in a recording is at each of a sensor's frames. Frame f is at f × the period on its clock."""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.tracks import Tracks, spread

MAX_ROWS = 20_000_000


class Present(NamedTuple):
    """Who is there in each scene, in order of scene. Each field is (people,)."""

    scenes: Array
    rows: Array  # of the timetable
    positions: Array


class Timetable:
    """A row for each person and frame. One person's rows are neighbours, in order of time."""

    def __init__(self, tracks: Tracks, period: float) -> None:
        if (total := (tracks.last - tracks.first).sum() / period) > MAX_ROWS:
            raise InputError(f"the crowd makes {total:,.0f} detections, past the limit of {MAX_ROWS:,}; use less of it")
        self.period = period
        first, last = np.ceil(tracks.first / period).astype(np.int64), np.floor(tracks.last / period).astype(np.int64)
        #: Each is (rows,).
        self.people, self.frames = spread(first, last + 1)
        paths = [np.interp(np.arange(first[p], last[p] + 1) * period, *tracks.path(p)) for p in range(tracks.count)]
        self.positions = np.concatenate([np.zeros(0, dtype=complex), *paths])
        self.frames_before, self.frames_left = self.frames - first[self.people], last[self.people] - self.frames
        self._by_frame = np.argsort(self.frames, kind="stable")
        self._sorted_frames = self.frames[self._by_frame]
        self._arrivals = self._by_frame[self.frames_before[self._by_frame] == 0]

    def present(self, frames: Array) -> Present:
        """`frames` (scenes,) is the frame that each scene has reached."""
        first, end = (np.searchsorted(self._sorted_frames, frames + after) for after in (0, 1))
        scenes, entries = spread(first, end)
        rows = self._by_frame[entries]
        return Present(scenes, rows, self.positions[rows])

    def arriving(self, frames: Array, within: int) -> tuple[Present, Array]:
        """Those who first appear in the next `within` frames, where they do, and after how many seconds (people,)."""
        first, end = (np.searchsorted(self.frames[self._arrivals], frames + n, "right") for n in (0, within))
        scenes, entries = spread(first, end)
        rows = self._arrivals[entries]
        return Present(scenes, rows, self.positions[rows]), (self.frames[rows] - frames[scenes]) * self.period

    def later(self, rows: Array, seconds: Array) -> Array:
        """(rows, times): where each row's person is after `seconds`; NaN once they have left, or if negative."""
        frames, left = seconds / self.period, self.frames_left[rows, None]
        whole = np.floor(np.maximum(frames, 0) + 1e-9).astype(np.int64)
        before, after = (self.positions[rows[:, None] + np.minimum(whole + step, left)] for step in (0, 1))
        return np.where(
            (frames > -1e-9) & (frames <= left + 1e-9), before + (frames - whole) * (after - before), np.nan
        )

    def velocities(self, rows: Array, seconds: float = 0.4) -> Array:
        """(rows,), over the last `seconds`, or since they came."""
        back = np.minimum(self.frames_before[rows], max(round(seconds / self.period), 1))
        return np.asarray((self.positions[rows] - self.positions[rows - back]) / (np.maximum(back, 1) * self.period))
