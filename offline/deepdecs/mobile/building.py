"""A generated building, for a study that has neither a map nor a recording.

Two corridors cross in the middle of an uneven grid, and others run along a random spanning tree of it, with a few
loops. That gives junctions, corners and dead ends. Rooms fill the space between. Doors and tables lie at random.
"""

from itertools import pairwise, product

import numpy as np
import shapely
from scipy.sparse.csgraph import minimum_spanning_tree
from shapely import Polygon, box

from deepdecs.mobile.occupancy import walls_round
from deepdecs_ros.mobile.walls import Walls

_COLUMNS, _ROWS = 3, 3  # of the corridors' grid
_WALL = 0.15
#: Ranges, in metres.
_GRID_SPACING, _OUTER_ROOM_DEPTH = (7.0, 11.0), (4.5, 6.0)
_CORRIDOR_WIDTH, _DOOR_WIDTH = (1.3, 3.0), (0.85, 1.5)
#: A wide robot works in a building that fits it: the least by which corridors and doors are wider than the robot.
_CORRIDOR_SPARE, _DOOR_SPARE = 0.7, 0.25
_LOOP_CHANCE, _SECOND_DOOR_CHANCE, _OPEN_ROOM_CHANCE, _TABLE_CHANCE = 0.4, 0.4, 0.1, 0.5


def generate_building(seed: list[int], robot_width: float = 0.6) -> Walls:
    """About 30 × 30 m, with its lower left corner near the origin. The same arguments give the same building."""
    random = np.random.default_rng(seed)
    xs, ys = (_grid_lines(count, random) for count in (_COLUMNS, _ROWS))
    corridors = _corridors(xs[1:-1], ys[1:-1], max(0, robot_width + _CORRIDOR_SPARE - _CORRIDOR_WIDTH[0]), random)
    rooms = _rooms(xs, ys, corridors, random)
    widening = max(0, robot_width + _DOOR_SPARE - _DOOR_WIDTH[0])
    spaces, obstacles = [corridors, *rooms], []
    all_rooms, inner = shapely.union_all(rooms), box(xs[1], ys[1], xs[-2], ys[-2])
    for room in rooms:
        if random.random() < _OPEN_ROOM_CHANCE and not room.intersects(inner):  # a lobby, with no wall to the corridor
            spaces.append(_grown(room, _WALL + 0.01) & _grown(corridors, _WALL + 0.01))
        for wanted, beyond in ((True, corridors), (random.random() < _SECOND_DOOR_CHANCE, all_rooms)):
            width = random.triangular(_DOOR_WIDTH[0], _DOOR_WIDTH[0], _DOOR_WIDTH[1]) + widening
            spaces += _door(room, beyond, width, random) if wanted else []
        if random.random() < _TABLE_CHANCE:
            obstacles += _table(room, robot_width + _CORRIDOR_SPARE, random)
    floor = shapely.union_all(spaces, grid_size=0.001).difference(shapely.union_all(obstacles))
    return walls_round(max(shapely.get_parts(floor), key=lambda part: part.area).simplify(0.005))


def _grid_lines(count: int, random: np.random.Generator) -> list[float]:
    """The outer wall, the corridors' centre lines, and the other outer wall."""
    first, last = random.uniform(*_OUTER_ROOM_DEPTH, 2)
    return list(np.cumsum([0, first, *random.uniform(*_GRID_SPACING, count - 1), last]))


def _corridors(xs: list[float], ys: list[float], widening: float, random: np.random.Generator) -> Polygon:
    cells = np.array(list(product(range(len(xs)), range(len(ys)))))
    adjacent = np.triu(np.abs(cells[:, None] - cells).sum(axis=2) == 1)
    tree = minimum_spanning_tree(adjacent * random.uniform(1, 2, adjacent.shape)).toarray() > 0
    is_middle = (cells == [len(xs) // 2, len(ys) // 2]).all(axis=1)
    built = (
        tree
        | (adjacent & (is_middle | is_middle[:, None]))
        | (adjacent & (random.random(adjacent.shape) < _LOOP_CHANCE))
    )
    low, high = _CORRIDOR_WIDTH
    # One width for each grid line, so that the rooms along it stay rectangular.
    half_x, half_y = ((random.triangular(low, low, high, len(lines)) + widening) / 2 for lines in (xs, ys))
    return shapely.union_all(
        [
            box(xs[i] - half_x[i], ys[j] - half_y[j], xs[k] + half_x[k], ys[m] + half_y[m])
            for (i, j), (k, m) in cells[np.argwhere(built)]
        ]
    )


def _rooms(xs: list[float], ys: list[float], corridors: Polygon, random: np.random.Generator) -> list[Polygon]:
    def divided(low: float, high: float) -> list[tuple[float, float]]:
        middle = [low + (high - low) * random.uniform(0.42, 0.58)] if high - low > random.uniform(7, 10) else []
        return list(pairwise([low, *middle, high]))

    taken = _grown(corridors, _WALL)
    return [
        max(shapely.get_parts(_grown(box(left, bottom, right, top), -_WALL / 2) - taken), key=lambda part: part.area)
        for across, along in product(pairwise(xs), pairwise(ys))
        for (left, right), (bottom, top) in product(divided(*across), divided(*along))
    ]


def _door(room: Polygon, beyond: Polygon, width: float, random: np.random.Generator) -> list[Polygon]:
    """An opening at a random place in the room's wall that has `beyond` on its other side, if there is one."""
    corners = np.array(shapely.geometry.polygon.orient(room).exterior.coords) @ [1, 1j] if room.area else []
    sides = [(start, end) for start, end in pairwise(corners) if abs(end - start) > width + 0.4]
    for number in random.permutation(3 * len(sides)):
        start, end = sides[number % len(sides)]
        along = (end - start) / abs(end - start)
        hinge = start + along * random.uniform(0.2, abs(end - start) - width - 0.2)
        if beyond.contains(_slab(hinge, along, width, _WALL + 0.01, _WALL + 0.8)):
            return [_slab(hinge, along, width, -0.01, _WALL + 0.01)]
    return []


def _slab(start: complex, along: complex, width: float, near: float, far: float) -> Polygon:
    """A rectangle from `near` to `far` metres on the right of a line."""
    corners = start + along * np.array([-1j * near, width - 1j * near, width - 1j * far, -1j * far])
    return Polygon(np.column_stack([corners.real, corners.imag]))


def _table(room: Polygon, aisle: float, random: np.random.Generator) -> list[Polygon]:
    """A table, cabinet or pillar with an aisle all round it, if it fits."""
    inner = _grown(room, -aisle)
    if inner.is_empty:
        return []
    corner = random.uniform(inner.bounds[:2], inner.bounds[2:])
    table = box(*corner, *(corner + random.uniform(0.3, 1.6, 2))) & inner
    return [table] if table.area > 0.05 else []


def _grown(shape: Polygon, metres: float) -> Polygon:
    return shape.buffer(metres, join_style="mitre")
