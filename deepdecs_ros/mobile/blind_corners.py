"""Blind corners: edges of a scan's shadows from which someone hidden could step into the robot's path.

Each becomes a phantom pedestrian, which the network judges like any track. Its rows are labelled by who really came out
at such places, so its risk is that of the site's traffic. A study and the features node run this same code.
"""

from collections.abc import Sequence

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.free_space import View
from deepdecs_ros.mobile.primitives import FIRST_ACTIONS, GO
from deepdecs_ros.mobile.scenes import Arcs, Points
from deepdecs_ros.mobile.tracker import Tracked, near_pairs
from deepdecs_ros.mobile.world import World

#: A phantom's `watched`, which no track has.
_NEVER_SEEN = -2.0
#: In metres. Nobody passes through a narrower opening, and one that is wider than the second counts as that wide.
_NARROWEST, _WIDEST = 0.5, 4.0
#: A phantom stands at most this many metres beyond the corner, and this many inside the shadow.
_BEYOND, _INSIDE = 0.6, 0.2
#: The shadow must hide all of these metres to the side of its edge. That of a leg or a pole does not.
_SHADOW = np.linspace(0.1, 0.6, 6)
#: The far side of an opening is looked for at these angles from the edge.
_ACROSS = np.radians(np.linspace(1, 40, 16))
#: Metres beyond the stopping distance, and to the side, within which a corner matters.
_LOOKAHEAD, _ASIDE = 2.0, 2.5
_WALKING_SPEED = 1.3
#: A phantom speaks only against the primitives that begin at full speed. Waiting would never make it leave.
GOES = FIRST_ACTIONS == GO


def is_phantom(people: Tracked) -> Array:
    return np.asarray(people.watched < 0)


def with_phantoms(world: World, people: Tracked, views: Sequence[View], arcs: Arcs) -> Tracked:
    """The tracks, and then the phantoms. Only a study with walls and a lidar has taught its network about those."""
    if not (world.walls and world.sensor.scan):
        return people
    parts = [people]
    for view in views:
        found = _phantoms(world, view, arcs)
        is_new = np.ones(len(found.scenes), dtype=bool)
        for other in (one for one in views if one is not view):
            distances, free = other.look_up(found.scenes, found.positions)
            is_new &= distances >= free
        for known in parts[1:]:
            new, old = (Points(one.scenes, one.positions) for one in (found, known))
            is_new[near_pairs(new, old, _NARROWEST)[0]] = False
        parts.append(found.only(is_new))
    return Tracked(*map(np.concatenate, zip(*parts, strict=True)))


def _phantoms(world: World, view: View, arcs: Arcs) -> Tracked:
    """Each crosses the arc: at once by its velocity, and just as the robot arrives by its recent velocity.

    A phantom has no past. So `missed` holds the opening's width, and `settled_velocities` the shadow's depth.
    """
    scenes, places, depths, widths = _shadow_edges(view, world.radius + world.stopping_distance + _LOOKAHEAD)
    local = (places - arcs.origins[scenes]) * arcs.directions[scenes].conj()
    ahead, aside = np.maximum(local.real, 1e-3), np.abs(local.imag)
    across = -1j * np.sign(local.imag) * arcs.directions[scenes]
    meeting = np.minimum(aside * arcs.speeds[scenes] / ahead, _WALKING_SPEED)
    motions = (places, _WALKING_SPEED * across, places, meeting * across, places, depths + 0j)
    found = Tracked(scenes, np.zeros_like(scenes), *motions, np.full(len(scenes), _NEVER_SEEN), widths)
    return found.only((local.real > 0) & (aside < _ASIDE))


def _shadow_edges(view: View, reach: float) -> tuple[Array, Array, Array, Array]:
    """Within `reach` metres: each edge's scene, its phantom's place, its depth along the beam, and its width."""
    ranges = np.abs(view.free[view.rows]).clip(max=view.range_max)
    following, count = np.roll(ranges, -1, axis=1), ranges.shape[1]
    is_jump = (np.abs(following - ranges) > _NARROWEST) & (np.minimum(ranges, following) < reach)
    is_jump[:, -1] &= view.is_all_round
    scenes, beams = np.divmod(np.flatnonzero(is_jump), count)
    sides = np.where(following[scenes, beams] > ranges[scenes, beams], 1, -1)  # towards the open side
    beams += sides < 0

    def beside(offsets: Array) -> Array:
        """(edges, offsets): the ranges so many beams towards the open side."""
        return np.asarray(ranges[scenes[:, None], (beams[:, None] + sides[:, None] * offsets.astype(int)) % count])

    before, corners, *after = beside(np.arange(-1, 3)).T
    depths = np.minimum(*after) - corners
    distances = corners + np.clip(depths / 2, _NARROWEST / 2, _BEYOND)
    # The ranges along a wall that is seen at a slant jump too, but each by about as much as the last.
    is_edge = (view.free[view.rows[scenes], beams % count] > 0) & (depths > _NARROWEST + 2 * np.abs(corners - before))
    is_edge &= (beside(-np.ceil(_SHADOW / distances[:, None] / view.step)) < distances[:, None]).all(axis=1)

    offsets = np.ceil(_ACROSS / view.step)
    far = beside(offsets)
    gaps = np.abs(far * np.exp(1j * offsets * view.step) - corners[:, None])
    widths = np.where(far > corners[:, None] + _NARROWEST / 2, gaps, _WIDEST).min(axis=1, initial=_WIDEST)
    directions = np.exp(1j * (view.first_angles[scenes] + beams * view.step))
    places = view.origins[scenes] + (distances - 1j * sides * _INSIDE) * directions
    kept = is_edge & (widths > _NARROWEST)
    return scenes[kept], places[kept], np.minimum(depths[kept], _WIDEST), widths[kept]
