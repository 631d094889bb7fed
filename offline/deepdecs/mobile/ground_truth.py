"""What each motion primitive of a look would really have led to, by the recording."""

import dataclasses
import math

import numpy as np

from deepdecs.mobile.rollouts import View
from deepdecs.mobile.sensor_models import is_behind_wall
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.blind_corners import is_phantom
from deepdecs_ros.mobile.labels import HARMS, degrees_of_harm
from deepdecs_ros.mobile.primitives import PRIMITIVES, could_meet, forecast, times_of
from deepdecs_ros.mobile.scenes import Points
from deepdecs_ros.mobile.tracker import match
from deepdecs_ros.mobile.world import World

#: Nobody strays further than this from the line between where they are and where they will be.
_DETOUR_METRES = 1.0
#: A track that is further than this from everyone is nobody's.
_ASTRAY_METRES = 1.0
#: Someone who gets no further than this within the horizon stands.
_STANDING_METRES = 0.2
#: In metres. Without it, noise would let a creeping robot inch up to them until it touches.
_LEAST_ROOM = 0.08
#: Seconds that a lidar's tracker takes to confirm a walker, and metres from a phantom within which one must pass.
_CONFIRMING_SECONDS, _PHANTOM_METRES = 0.4, 1.5


def harms_by_person(view: View, *, leaving_room: bool = False) -> tuple[Array, Array]:
    """The degree of harm that each plan would do to each of those who are really there, and after how many seconds.

    Both are (present, plans). With `leaving_room`, someone who stands in the way counts as a little nearer.
    """
    world, (scenes, rows, positions), timetable = view.world, view.present, view.timetable
    arcs, pace = view.arcs.only(scenes), view.pace.only(scenes)
    into_arc = arcs.directions.conj()
    last_row = rows + np.minimum(timetable.frames_left[rows], round(world.horizon / timetable.period))
    mean_velocities = (timetable.positions[last_row] - positions) * into_arc / world.horizon
    offsets = (positions - arcs.origins) * into_arc
    near = np.flatnonzero(could_meet(world, arcs, pace, offsets, mean_velocities, _DETOUR_METRES))

    paths = (timetable.later(rows[near], times_of(world)) - arcs.origins[near, None]) * into_arc[near, None]
    if leaving_room:
        paths -= _room_to_leave(world, paths)[:, None] * (arcs.curvatures[near, None] == 0)
    met, scene_of_near = np.unique(scenes[near], return_inverse=True)
    plans = forecast(world, view.arcs.only(met), view.pace.only(met))
    over_time = degrees_of_harm(world, arcs.only(near), paths, plans.only(scene_of_near))
    degrees, seconds = np.zeros((len(rows), len(PRIMITIVES)), dtype=np.int8), np.zeros((len(rows), len(PRIMITIVES)))
    degrees[near], seconds[near] = over_time.max(axis=-1), times_of(world)[over_time.argmax(axis=-1)]
    return degrees, seconds


def _room_to_leave(world: World, paths: Array) -> Array:
    """(people,): how far short of a touch a robot that drives straight on should stop. 0 unless they stand in its way.

    A narrow camera needs more, since it would otherwise lose them at its edge, and not see them go.
    """
    ahead, aside = paths[:, 0].real, np.abs(paths[:, 0].imag)
    stands = np.abs(paths - paths[:, :1]).max(axis=1) < _STANDING_METRES
    outline = world.shape.outline.points
    spare = world.agent_radius**2 - (paths[:, :1].imag - outline.imag) ** 2  # (people, outline)
    touches_at = np.where(spare > 0, outline.real + np.sqrt(np.abs(spare)), -np.inf).max(axis=1)
    leaves_view_at = aside / math.tan(math.radians(min(world.sensor.field_of_view / 2, 90)))
    room = np.maximum(np.where(ahead > leaves_view_at, leaves_view_at - touches_at, 0), _LEAST_ROOM)
    return np.where(stands & np.isfinite(touches_at) & (ahead > room), room, 0)


def harms_by_look(view: View) -> Array:
    """(looks, plans): the most that each plan would do to anyone, seen or not."""
    by_person, found = np.take(HARMS, harms_by_person(view)[0]), np.zeros((len(view.legs), len(PRIMITIVES)))
    people, plans = np.nonzero(by_person)
    np.maximum.at(found, (view.present.scenes[people], plans), by_person[people, plans])
    return found


def harms_by_phantom(view: View, frames: Array) -> tuple[Array, Array]:
    """Likewise (tracks, plans), for each phantom: the worst for anyone hidden who then came past it.

    The people are those at `frames` (looks,), which may be any of the recording, since nobody minds the robot. Looks
    that follow each other then give independent labels.
    """
    people, timetable, arcs = view.people, view.timetable, view.arcs
    view = dataclasses.replace(view, present=timetable.present(frames))
    scenes, rows, positions = view.present
    degrees, seconds = harms_by_person(view)
    met = np.flatnonzero(degrees.any(axis=1))
    eyes = (arcs.origins - _CONFIRMING_SECONDS * view.pace.speeds * arcs.directions)[scenes[met]]
    earlier = positions[met] - _CONFIRMING_SECONDS * timetable.velocities(rows[met])
    met = met[is_behind_wall(view.world.walls, eyes, earlier)]

    found = np.zeros((len(people.scenes), len(PRIMITIVES)), dtype=np.int8)
    when, phantoms = np.zeros(found.shape), np.flatnonzero(is_phantom(people))
    for person, path in zip(met, timetable.later(rows[met], times_of(view.world)), strict=True):
        own = phantoms[people.scenes[phantoms] == scenes[person]]
        passed = own[(np.abs(path - people.positions[own, None]) < _PHANTOM_METRES).any(axis=1)]
        if len(passed):
            nearest = passed[np.abs(path[0] - people.positions[passed]).argmin()]
            is_worse = degrees[person] > found[nearest]
            found[nearest, is_worse], when[nearest, is_worse] = degrees[person, is_worse], seconds[person, is_worse]
    return found, when


def who_is_who(view: View) -> Array:
    """(followed,): the place of each among those who are really there, or -1 for a ghost."""
    people, present = view.people, view.present
    tracks, real = Points(people.scenes, people.positions), Points(present.scenes, present.positions)
    followed, found = match(tracks, real, _ASTRAY_METRES * ~is_phantom(people), penalties=people.missed)
    places = np.full(len(people.scenes), -1)
    places[followed] = found
    return places
