"""Collision-free paths between walls, for the robot's legs and for synthetic pedestrians.

The roadmap is the floor's medial axis (the Voronoi diagram of points on the walls), so it passes through the middle of
every door. Dijkstra's search on it picks the doors and corridors, with a cost for low clearance. The path then starts
as a straight line and takes on via points from the roadmap until the footprint, swept along the path as `Paths`
rounds it, keeps clear of the walls.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_matrix
from scipy.spatial import KDTree, Voronoi

from deepdecs_ros.arrays import Array
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.footprint import Footprint
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.walls import Walls, segment_distance

#: In metres from the footprint to a wall: the least allowed, and what a path keeps where there is room.
MIN_MARGIN, _PREFERRED_MARGIN = 0.05, 0.3
_SITE_SPACING, _SWEEP_SPACING = 0.1, 0.04
_NARROW_COST = 0.5  # a metre with no margin costs this much more than one with the preferred margin
_MIN_TURNING_RADIUS = 0.2
_MIN_VIA_SPACING = 0.3
_MAX_VIAS = 40
_MIN_PATH_LENGTH, _NEAR = 1.0, 1.0
#: A passage of up to this many metres is a door. Walks that end before any door are this many times as common.
_DOOR_WIDTH, _THROUGH_TRAFFIC = 1.25, 5.0
_TRIES_PER_PATH, _TRIES_FOR_FIRST_PATH = 20, 200


class _Sweep(NamedTuple):
    """Whether a path can be driven, and its closest pose among those with less margin than is wanted."""

    is_feasible: bool
    shortfall: float
    place: complex
    margin: float


class Roadmap:
    """For one body: the polygon `footprint`, as (x, y) corners with x forwards, or without one a disc of `radius`.

    The walls must be closed rings. A path is an array of points: start, vias, goal. The body faces along it.
    """

    def __init__(self, walls: Walls, radius: float, footprint: Sequence[Sequence[float]] = ()) -> None:
        self._shape = Footprint.polygon(footprint) if len(footprint) else Footprint(radius=radius)
        self._radius = self._shape.circumscribed_radius
        self._half_width = max((abs(corner.imag) for corner in self._shape.corners), default=radius)
        if len(walls) < 3:
            raise InputError("the walls enclose no floor")
        self._wall_points = walls.points(_SWEEP_SPACING)
        self._wall_tree = KDTree(_xy(self._wall_points))
        self._nodes, self._graph = _medial_axis(walls, self._half_width)
        self._clearances = self.clearance(self._nodes)
        #: How far from each node the body may stand and still turn on the spot.
        self._slack = self._clearances - self._radius - 2 * MIN_MARGIN

    def clearance(self, points: Array) -> Array:
        """From each of `points` (n,) to the nearest wall."""
        return np.asarray(self._wall_tree.query(_xy(points))[0])

    def path(self, start: complex, goal: complex) -> Array | None:
        """Between two places on the floor. None if the body does not fit through."""
        first, last = (self._node_for(place) for place in (start, goal))
        costs, previous = csgraph.dijkstra(self._graph, indices=first, return_predecessors=True)
        return self._fitted(start, _nodes_to(last, previous), goal) if np.isfinite(costs[last]) else None

    def random_paths(
        self,
        count: int,
        length: float,
        seed: list[int],
        *,
        between_corners: bool = False,
        near: Array | None = None,
    ) -> list[Array]:
        """Paths of roughly `length` metres, or shorter where the floor is too small for that.

        Their ends lie anywhere that the body can turn round, or with `between_corners` at the roadmap's dead ends,
        which are the corners of corridors and rooms. More paths of one seed begin with the same ones.
        Given points `near`, the ends are drawn as densely as those lie.
        """
        random = np.random.default_rng(seed)
        if between_corners:
            weights, slack = self._corner_weights(), np.zeros(len(self._nodes))
        else:  # nodes are evenly spaced along the axis, so this is about uniform over the floor
            weights = slack = np.maximum(self._slack, 0)
        if near is not None:
            weights = (weights > 0) * KDTree(_xy(near)).query_ball_point(_xy(self._nodes), _NEAR, return_length=True)
        paths: list[Array] = []
        tries = 0
        while len(paths) < count:
            tries += 1
            if not weights.any() or tries > _TRIES_FOR_FIRST_PATH + _TRIES_PER_PATH * len(paths):
                raise InputError(f"the walls leave no room for paths of a body {2 * self._half_width:.2g} m wide")
            first = _draw(weights, random)
            costs, previous = csgraph.dijkstra(self._graph, indices=first, return_predecessors=True, limit=1.6 * length)
            reached = np.isfinite(costs) & (weights > 0)
            last = _draw(weights * (reached & (costs >= min(0.8 * length, 0.6 * costs[reached].max()))), random)
            offsets = slack[[first, last]] * np.sqrt(random.random(2)) * np.exp(2j * np.pi * random.random(2))
            start, goal = self._nodes[[first, last]] + offsets
            if abs(goal - start) >= _MIN_PATH_LENGTH:
                path = self._fitted(start, _nodes_to(last, previous), goal)
                paths += [] if path is None else [path]
        return paths

    def _corner_weights(self) -> Array:
        """Most of it goes to the largest part of the floor that no door divides, or all doors would be as busy."""
        is_corner, wide = np.diff(self._graph.indptr) == 1, np.flatnonzero(self._clearances > _DOOR_WIDTH / 2)
        if not len(wide):
            return is_corner.astype(float)
        parts = csgraph.connected_components(self._graph[wide][:, wide])[1]
        nearest = csgraph.dijkstra(self._graph, indices=wide, min_only=True, return_predecessors=True)[2]
        is_main = is_corner & np.isin(nearest, wide[parts == np.bincount(parts).argmax()])
        return np.asarray(is_corner / max(is_corner.sum(), 1) + _THROUGH_TRAFFIC * is_main / max(is_main.sum(), 1))

    def _node_for(self, place: complex) -> int:
        """The node whose disc of free space holds the place most deeply."""
        return int(np.argmax(self._clearances - np.abs(self._nodes - place)))

    def _fitted(self, start: complex, nodes: list[int], goal: complex) -> Array | None:
        """Add the node nearest to the worst pose as a via point, until no pose is too close to a wall."""
        guide = np.concatenate([[start], self._nodes[nodes], [goal]]).round(3)
        room = self.clearance(guide) - self._half_width
        wanted = np.clip(0.5 * room, MIN_MARGIN, _PREFERRED_MARGIN)
        kept, acceptable = [0, len(guide) - 1], None
        for _ in range(_MAX_VIAS):
            sweep = self._sweep(guide, kept, wanted)
            acceptable = kept if sweep.is_feasible else acceptable
            is_free = np.abs(guide[:, None] - guide[kept]).min(axis=1) >= _MIN_VIA_SPACING
            if not sweep.shortfall or not is_free.any():
                break
            kept = sorted([*kept, _next_via(guide, kept, is_free, sweep)])
        return None if acceptable is None else guide[self._pruned(guide, acceptable, wanted)]

    def _pruned(self, guide: Array, kept: list[int], wanted: Array) -> list[int]:
        """Without the via points that later ones made needless. Dropping one changes only its neighbours' arcs."""
        for via in kept[1:-1]:
            at = kept.index(via)
            sweep = self._sweep(guide, kept[max(at - 2, 0) : at] + kept[at + 1 : at + 3], wanted)
            if sweep.is_feasible and not sweep.shortfall:
                kept = kept[:at] + kept[at + 1 :]
        return kept

    def _sweep(self, guide: Array, kept: list[int], wanted: Array) -> _Sweep:
        """Along the rounded path through `guide[kept]`. `wanted` is the margin to keep near each guide point."""
        path = Paths.through([guide[kept].tolist()])
        metres = np.linspace(0, path.lengths[0], int(path.lengths[0] / _SWEEP_SPACING) + 2)
        places, directions, _ = path.only(np.zeros(len(metres), dtype=int)).at(metres)
        margins = self._margins(places, directions)
        is_feasible = margins.min() >= MIN_MARGIN and np.abs(path.curvatures).max() <= 1 / _MIN_TURNING_RADIUS
        close = np.flatnonzero(margins < _PREFERRED_MARGIN)
        shortfalls = np.zeros(len(places))
        shortfalls[close] = np.maximum(wanted[np.abs(places[close, None] - guide).argmin(axis=1)] - margins[close], 0)
        worst = np.where(shortfalls > 0, margins, np.inf).argmin()
        return _Sweep(is_feasible, shortfalls[worst], places[worst], margins[worst])

    def _margins(self, places: Array, directions: Array) -> Array:
        """From the footprint at each pose to the nearest wall, exact up to the preferred margin; negative in a wall."""
        if not self._shape.corners:
            return self.clearance(places) - self._radius
        reach = self._radius + _PREFERRED_MARGIN
        pairs = KDTree(_xy(places)).sparse_distance_matrix(self._wall_tree, reach, output_type="ndarray")
        local = (self._wall_points[pairs["j"]] - places[pairs["i"]]) * np.conj(directions[pairs["i"]])
        margins = np.full(len(places), _PREFERRED_MARGIN)
        np.minimum.at(margins, pairs["i"], self._shape.clearance(local))
        return margins


def _next_via(guide: Array, kept: list[int], is_free: Array, sweep: _Sweep) -> int:
    """The free guide point nearest to the worst pose, or if that is in a wall the farthest, as in Douglas-Peucker."""
    nearest = int(np.where(is_free, np.abs(guide - sweep.place), np.inf).argmin())
    if sweep.margin > 0:
        return nearest
    after = int(np.searchsorted(kept, nearest))
    between = np.arange(kept[after - 1] + 1, kept[after])
    between = between[is_free[between]]
    return int(between[segment_distance(guide[between], guide[kept[after - 1]], guide[kept[after]]).argmax()])


def _medial_axis(walls: Walls, half_width: float) -> tuple[Array, csr_matrix]:
    """The nodes and the symmetric edge costs of that part of it which is on the floor and wide enough."""
    sites = walls.points(_SITE_SPACING)
    # Qhull is slow on exactly collinear points.
    shaken = _xy(sites - sites.mean()) + np.random.default_rng(0).uniform(-1e-4, 1e-4, (len(sites), 2))
    diagram = Voronoi(shaken)
    nodes, edges = diagram.vertices @ [1, 1j] + sites.mean(), np.array(diagram.ridge_vertices)
    margins = segment_distance(sites[diagram.ridge_points[:, 0]], *nodes[edges].T) - half_width
    usable = (edges >= 0).all(axis=1) & (margins > MIN_MARGIN + _SITE_SPACING**2 / (8 * half_width))
    edges, margins = edges[usable], margins[usable]
    lengths = np.abs(nodes[edges[:, 0]] - nodes[edges[:, 1]]) + 1e-9
    costs = lengths * (1 + _NARROW_COST * np.maximum(1 - margins / _PREFERRED_MARGIN, 0))
    graph = csr_matrix((costs, tuple(edges.T)), shape=(len(nodes), len(nodes)))
    graph = graph + graph.T
    # No usable edge crosses a wall, so one node tells on which side its whole component lies.
    component = csgraph.connected_components(graph)[1]
    numbers, first = np.unique(component[edges[:, 0]], return_index=True)
    on_floor = np.isin(component, numbers[walls.encloses(nodes[edges[first, 0]])])
    if not on_floor.any():
        raise InputError(f"the walls enclose no floor that is wide enough for a body {2 * half_width:.2g} m wide")
    return nodes[on_floor], graph[on_floor][:, on_floor]


def _nodes_to(last: int, previous: Array) -> list[int]:
    nodes = [last]
    while previous[nodes[-1]] >= 0:
        nodes.append(previous[nodes[-1]])
    return nodes[::-1]


def _draw(weights: Array, random: np.random.Generator) -> int:
    totals = np.cumsum(weights)
    return int(np.searchsorted(totals, random.random() * totals[-1], side="right"))


def _xy(points: Array) -> Array:
    return np.column_stack([points.real, points.imag])
