"""A planner in Nav2's manner: the cheapest path over a costmap of walls and the people in sight, and pure pursuit.

It steers round people where they are now. It neither foresees where they go nor stops for them. Pure pursuit cuts
corners, so its arc may graze someone, and a gate then holds it for good. Like Nav2 it therefore checks its progress,
and recovers: it turns on the spot until it faces along the path itself, and creeps.
"""

import cmath
import math

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from deepdecs_ros.mobile.world import World

_CELL = 0.1
#: The cost of a metre rises from 1 to 1 + `_DEAR` as the room to spare falls from `_INFLATION` metres to none.
_INFLATION, _DEAR = 0.6, 10.0
_WALL_COST, _PERSON_COST = 1000.0, 100.0
_STEPS_A_PLAN = 5
_AIM = 0.9  # metres ahead on the path; with less, a late robot weaves
_WIDEST_BEARING = math.radians(50)  # beyond which it turns on the spot
TURN_RATE = 1.0
#: It recovers once it has not come this far in so many steps.
_STUCK_STEPS, _PROGRESS = 20, 0.1
_RECOVERY_METRES, _CREEP_SPEED, _CREEP_AIM, _CREEP_BEARING = 0.4, 0.25, 0.25, math.radians(10)


class Planner:
    def __init__(self, walls: shapely.Geometry, goal: complex, world: World) -> None:
        self._speed, self._reach = world.speed, world.reach
        self._half_view, self._marked = math.radians(world.sensor.field_of_view) / 2, list[complex]()
        left, bottom, right, top = walls.bounds
        x, y = (axis.ravel() for axis in np.meshgrid(np.arange(left, right, _CELL), np.arange(bottom, top, _CELL)))
        self._cells = x + 1j * y
        self._neighbours = KDTree(np.column_stack([x, y])).query_pairs(2.3 * _CELL, output_type="ndarray").T
        self._wall_costs = _cost(shapely.distance(walls, shapely.points(x, y)) - world.radius, _WALL_COST)
        self._goal, self._steps = self._cell_of(goal), 0
        self._moved_to, self._stuck_steps = 0j, 0
        self._stuck_at: complex | None = None

    def command(self, position: complex, heading: float, people: list[complex]) -> tuple[float, float]:
        """The speed and the turn rate. `people` are in the map's frame."""
        # A mark on the costmap stays until the sensor looks there again.
        forwards = cmath.rect(1, heading)
        unseen = [mark for mark in self._marked if abs(cmath.phase((mark - position) / forwards)) > self._half_view]
        self._marked = [*people, *unseen]
        if self._steps % _STEPS_A_PLAN == 0:
            self._next_cell = self._plan(self._marked)
        self._steps += 1
        if self._is_recovering(position):
            _, bearing = self._aim(position, heading, _CREEP_AIM)
            speed = min(_CREEP_SPEED, self._speed) if abs(bearing) < _CREEP_BEARING else 0.0
            return speed, max(-TURN_RATE, min(1.5 * bearing, TURN_RATE))
        distance, bearing = self._aim(position, heading, _AIM)
        if abs(bearing) > _WIDEST_BEARING:
            return 0.0, math.copysign(TURN_RATE, bearing)
        curvature = 2 * math.sin(bearing) / distance
        speed = self._speed / max(1.0, abs(curvature) * self._speed / TURN_RATE)
        return speed, speed * curvature

    def _is_recovering(self, position: complex) -> bool:
        self._stuck_steps += 1
        if abs(position - self._moved_to) > _PROGRESS:
            self._moved_to, self._stuck_steps = position, 0
        if self._stuck_steps > _STUCK_STEPS:
            self._stuck_at = position
        elif self._stuck_at is not None and abs(position - self._stuck_at) > _RECOVERY_METRES:
            self._stuck_at = None
        return self._stuck_at is not None

    def _aim(self, position: complex, heading: float, metres: float) -> tuple[float, float]:
        """The distance and the bearing of the path's first cell that is so far away."""
        cell = self._cell_of(position)
        while cell != self._goal and abs(self._cells[cell] - position) < metres:
            cell = self._next_cell[cell]
        return cmath.polar((self._cells[cell] - position) / cmath.rect(1, heading))

    def _plan(self, people: list[complex]) -> list[int]:
        """For each cell, the next one on the way to the goal."""
        costs = 1 + self._wall_costs
        for person in people:
            costs = costs + _cost(np.abs(self._cells - person) - self._reach, _PERSON_COST)
        one, other = self._neighbours
        steps = np.abs(self._cells[one] - self._cells[other]) * (costs[one] + costs[other]) / 2
        graph = csr_array((steps, (one, other)), shape=(len(costs), len(costs)))
        return list(dijkstra(graph, directed=False, indices=self._goal, return_predecessors=True)[1])

    def _cell_of(self, place: complex) -> int:
        return int(np.abs(self._cells - place).argmin())


def _cost(room: np.ndarray, of_contact: float) -> np.ndarray:
    return np.where(room < 0, of_contact, _DEAR * np.maximum(1 - room / _INFLATION, 0) ** 2)
