"""A site's walls and other static obstacles, as line segments. Points are complex numbers, in metres."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.tracks import spread

_PAIRS_PER_BATCH = 500_000


@dataclass(frozen=True)
class Walls:
    """False if there are none. Those of a map, of scans or of a generated building are closed rings round the floor."""

    rows: tuple[tuple[float, ...], ...] = ()  # (from x, from y, to x, to y), to the millimetre

    @classmethod
    def of(cls, segments: Array | Sequence[Sequence[complex]]) -> "Walls":
        """From (n, 2) end points. Segments of no length are dropped."""
        ends = np.array(segments, dtype=complex, order="C").reshape(-1, 2).round(3)
        return cls.unpack(ends[ends[:, 0] != ends[:, 1]].view(float).tolist())

    @classmethod
    def of_rings(cls, rings: Iterable[Array | Sequence[complex]]) -> "Walls":
        """From the corners of closed polygons: the floor's outlines and its holes, in any order."""
        return cls.of([side for ring in rings for side in zip(ring, np.roll(ring, -1), strict=True)])

    def pack(self) -> list[list[float]]:
        return [list(row) for row in self.rows]

    @classmethod
    def unpack(cls, stored: Iterable[Sequence[float]]) -> "Walls":
        return cls(tuple((float(x0), float(y0), float(x1), float(y1)) for x0, y0, x1, y1 in stored))

    def __len__(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def segments(self) -> Array:
        """(n, 2) end points."""
        return np.array(self.rows, dtype=float).reshape(-1, 4).view(complex)

    def points(self, spacing: float) -> Array:
        """Distinct points on the walls, at most `spacing` apart, with every end point among them."""
        starts, ends = self.segments.T
        pieces = np.ceil(np.abs(ends - starts) / spacing).astype(int)
        wall, piece = spread(np.zeros_like(pieces), pieces + 1)
        return np.asarray(np.unique((starts[wall] + (ends - starts)[wall] * piece / pieces[wall]).round(6)))

    def distance(self, points: Array) -> Array:
        """From each of `points` (n,) to the nearest wall."""
        starts, ends = self.segments.T
        return np.concatenate(
            [segment_distance(batch, starts, ends).min(axis=1, initial=np.inf) for batch in self._batches(points)]
        )

    def encloses(self, points: Array) -> Array:
        """Whether each of `points` (n,) is on the floor, by the even-odd rule. The walls must be closed rings."""
        starts, ends = self.segments.T
        inside = []
        for batch in self._batches(points):
            straddles = (starts.imag > batch.imag) != (ends.imag > batch.imag)
            is_left = ((batch - starts) * np.conj(ends - starts)).imag > 0
            inside.append((straddles & (is_left == (ends.imag > starts.imag))).sum(axis=1) % 2 == 1)
        return np.concatenate(inside)

    def hide(self, eyes: Array, points: Array) -> Array:
        """Whether a wall crosses the line from each of `eyes` (n,) to its point."""
        hidden = []
        for eye, point in zip(self._batches(eyes), self._batches(points), strict=True):
            start, end = ((ends - eye) / (point - eye) for ends in self.segments.T)  # the line runs from 0 to 1
            with np.errstate(all="ignore"):
                crossing = (start.conj() * end).imag / (end - start).imag
            hidden.append((((start.imag > 0) != (end.imag > 0)) & (crossing > 0) & (crossing < 1)).any(axis=1))
        return np.concatenate(hidden)

    def _batches(self, points: Array) -> Iterator[Array]:
        size = _PAIRS_PER_BATCH // (len(self) + 1) + 1
        for start in range(0, max(len(points), 1), size):
            yield points[start : start + size, None]


def segment_distance(points: Array, starts: Array, ends: Array) -> Array:
    """From points to segments. The three arguments are broadcast together."""
    offsets, sides = points - starts, ends - starts
    along = (offsets * np.conj(sides)).real / np.maximum(np.abs(sides) ** 2, 1e-18)
    return np.asarray(np.abs(offsets - np.clip(along, 0, 1) * sides))
