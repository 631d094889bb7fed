"""The lines along which a robot drives: straight pieces, joined by arcs. Points are complex numbers."""

import cmath
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array

#: A corner is rounded at this radius, or as widely as half of the shorter side allows.
TURNING_RADIUS = 1.0
#: Of a planner between walls: rad/s in a bend, and the m/s² and m/s of a slow approach.
_MAX_TURN_RATE, _APPROACH_DECELERATION, _ARRIVAL_SPEED = 0.8, 0.4, 0.15


def along_arc(metres: Array, curvature: Array | float) -> tuple[Array, Array]:
    """The place and the direction after `metres` on an arc that leaves the origin along x."""
    if not np.count_nonzero(curvature):
        return metres + 0j, np.ones(np.shape(metres), dtype=complex)
    angle = np.asarray(0.5 * curvature * metres)
    half_turn = np.exp(1j * angle)
    chord = metres * np.divide(half_turn.imag, angle, out=np.ones_like(angle), where=angle != 0)
    return chord * half_turn, half_turn**2


class Paths(NamedTuple):
    """All but `lengths` (paths,) are (paths, pieces), and describe where each piece begins."""

    lengths: Array
    starts: Array  # metres along the path; infinity for the padding after its last piece
    origins: Array
    directions: Array
    curvatures: Array  # in 1/m, positive to the left

    @classmethod
    def of_arcs(cls, origins: Array, directions: Array, lengths: Array, curvatures: Array | float = 0.0) -> "Paths":
        """One piece each."""
        zeros = np.zeros((len(origins), 1))
        return cls(lengths, zeros, origins[:, None], directions[:, None], zeros + np.reshape(curvatures, (-1, 1)))

    @classmethod
    def through(cls, routes: Sequence[Sequence[complex]]) -> "Paths":
        """From each route's first point to its last, rounding the corners in between."""
        pieces = [_pieces(points) for points in routes]
        table = np.zeros((len(routes), max(map(len, pieces)), 4), dtype=complex)
        table[..., 0] = np.inf
        for row, own in zip(table, pieces, strict=True):
            row[: len(own)] = own
        lengths = np.array([own[-1][0] for own in pieces], dtype=float)
        return cls(lengths, table[..., 0].real, table[..., 1], table[..., 2], table[..., 3].real)

    def only(self, kept: Array | slice) -> "Paths":
        return Paths(*(field[kept] for field in self))

    def at(self, metres: Array) -> tuple[Array, Array, Array]:
        """The place, direction and curvature after `metres` (paths,). Past its end a path goes on as it was."""
        piece = np.arange(len(metres)), (self.starts <= metres[:, None]).sum(axis=1) - 1
        place, turn = along_arc(metres - self.starts[piece], self.curvatures[piece])
        direction = self.directions[piece]
        return self.origins[piece] + direction * place, direction * turn, self.curvatures[piece]

    def speed_limits(self, metres: Array, deceleration: float) -> Array:
        """(paths,): the speed after `metres` from which a planner can slow gently for each bend and for the goal."""
        ends = np.minimum(np.roll(self.starts, -1, axis=1), self.lengths[:, None])
        in_bends = _MAX_TURN_RATE / np.maximum(np.abs(self.curvatures), 1e-9)
        gain = 2 * min(_APPROACH_DECELERATION, deceleration)
        squares = np.where(ends > metres[:, None], in_bends**2 + gain * (self.starts - metres[:, None]).clip(0), np.inf)
        at_goal = _ARRIVAL_SPEED**2 + gain * (self.lengths - metres).clip(0)
        return np.sqrt(np.minimum(squares.min(axis=1), at_goal))

    def points(self, path: int, spacing: float = 0.1) -> Array:
        """(n,) along one path, from its start to its end."""
        metres = np.linspace(0, self.lengths[path], math.ceil(self.lengths[path] / spacing) + 1)
        return self.only(np.full(len(metres), path)).at(metres)[0]


def _pieces(points: Sequence[complex]) -> list[tuple[float, complex, complex, float]]:
    """Each piece's start, origin, direction and curvature. The last one begins at the route's end."""
    sides = [after - before for before, after in pairwise(points)]
    pieces, metres, place = [], 0.0, points[0]
    for corner, (entering, leaving) in zip(points[1:-1], pairwise(sides), strict=True):
        turn = cmath.phase(leaving / entering)
        if abs(turn) < 1e-9:
            continue
        slope = math.tan(abs(turn) / 2)
        cut = min(TURNING_RADIUS * slope, abs(entering) / 2, abs(leaving) / 2)  # from the corner to the arc's ends
        radius, direction = cut / slope, entering / abs(entering)
        pieces.append((metres, place, direction, 0.0))
        metres += abs(corner - cut * direction - place)
        pieces.append((metres, corner - cut * direction, direction, math.copysign(1 / radius, turn)))
        metres, place = metres + radius * abs(turn), corner + cut * leaving / abs(leaving)
    direction = sides[-1] / abs(sides[-1])
    return [*pieces, (metres, place, direction, 0.0), (metres + abs(points[-1] - place), points[-1], direction, 0.0)]
