"""What each motion primitive of a look would really have led to, by the recording."""

import dataclasses
import math

import numpy as np

from deepdecs.mobile.rollouts import View
from deepdecs.mobile.sensor_models import is_behind_wall
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.blind_corners import GOES, is_phantom
from deepdecs_ros.mobile.labels import AT_FAULT, HARMS, degrees_of_harm
from deepdecs_ros.mobile.primitives import PRIMITIVES, could_meet, forecast, times_of
from deepdecs_ros.mobile.scenes import Points
from deepdecs_ros.mobile.timetable import Present, Timetable
from deepdecs_ros.mobile.tracker import match, near_pairs
from deepdecs_ros.mobile.world import World

#: Nobody strays further than this from the line between where they are and where they will be.
_DETOUR_METRES = 1.0
#: A track that is further than this from everyone is nobody's.
_ASTRAY_METRES = 1.0
#: Someone who gets no further than this within the horizon stands.
_STANDING_METRES = 0.2
#: Someone has settled after standing for this many seconds, unless they pass this many m/s within the third figure.
_SETTLING_SECONDS, _SETTING_OFF_SPEED, _SETTING_OFF_SECONDS = 2.0, 0.2, 0.2
#: In metres. Without it, noise would let a creeping robot inch up to them until it touches.
_LEAST_ROOM = 0.08
#: Seconds that a lidar's tracker takes to confirm a walker, and metres from a phantom to where one hid.
_CONFIRMING_SECONDS, _PHANTOM_METRES = 0.4, 2.5


def harms_by_person(
    view: View, *, for_training: bool = False, strict: bool = False, delays: Array | None = None
) -> tuple[Array, Array]:
    """The degree of harm that each primitive would do to everyone who is really there, and after how many seconds.

    Both are (present, primitives). `delays` (present,) are the seconds until each appears.

    `for_training`, someone who stands in the way counts as a little nearer. And the chance that someone who has settled
    sets off counts only against full speed: waiting only puts that risk off, so a cautious robot would wait for ever.
    """
    world, (scenes, rows, positions), timetable = view.world, view.present, view.timetable
    arcs, velocity_state = view.arcs.only(scenes), view.velocity_state.only(scenes)
    into_arc = arcs.directions.conj()
    last_row = rows + np.minimum(timetable.frames_left[rows], round(world.horizon / timetable.period))
    mean_velocities = (timetable.positions[last_row] - positions) * into_arc / world.horizon
    offsets = (positions - arcs.origins) * into_arc
    near = np.flatnonzero(could_meet(world, arcs, velocity_state, offsets, mean_velocities, _DETOUR_METRES))

    since_seen = times_of(world) - (0 if delays is None else delays[near, None])
    paths = (timetable.later(rows[near], since_seen) - arcs.origins[near, None]) * into_arc[near, None]
    met, scene_of_near = np.unique(scenes[near], return_inverse=True)
    forecasts = forecast(world, view.arcs.only(met), view.velocity_state.only(met))

    def harms(who: Array, paths: Array) -> Array:
        own = arcs.only(near[who])
        if for_training:
            paths = paths - _room_to_leave(world, paths)[:, None] * (own.curvatures[:, None] == 0)
        return degrees_of_harm(world, own, paths, forecasts.only(scene_of_near[who]), strict=strict)

    over_time = harms(np.arange(len(near)), paths)
    if for_training:
        settled = np.flatnonzero(_has_settled(timetable, rows[near]))
        over_time[np.ix_(settled, ~GOES)] = harms(settled, paths[settled, :1].repeat(paths.shape[1], axis=1))[:, ~GOES]
    degrees, seconds = np.zeros((len(rows), len(PRIMITIVES)), dtype=np.int8), np.zeros((len(rows), len(PRIMITIVES)))
    degrees[near], seconds[near] = over_time.max(axis=-1), times_of(world)[over_time.argmax(axis=-1)]
    return degrees, seconds


def _has_settled(timetable: Timetable, rows: Array) -> Array:
    soon = rows + np.minimum(timetable.frames_left[rows], round(_SETTING_OFF_SECONDS / timetable.period))
    has_stood = np.abs(timetable.velocities(rows, _SETTLING_SECONDS)) * _SETTLING_SECONDS < _STANDING_METRES
    has_stood &= timetable.frames_before[rows] * timetable.period > _SETTLING_SECONDS / 2
    return np.asarray(has_stood & (np.abs(timetable.velocities(soon)) < _SETTING_OFF_SPEED))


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
    """(looks, primitives): the most that each would do to anyone: seen, hidden, or yet to enter the recording."""
    timetable, world = view.timetable, view.world
    frames = np.round(view.times / timetable.period).astype(np.int64)
    arriving, delays = timetable.arriving(frames, round(world.horizon / timetable.period))
    everyone = Present(*map(np.concatenate, zip(view.present, arriving, strict=True)))
    delays = np.concatenate([np.zeros(len(view.present.rows)), delays])
    degrees, _ = harms_by_person(dataclasses.replace(view, present=everyone), strict=True, delays=delays)
    found, (people, primitives) = np.zeros((len(view.legs), len(PRIMITIVES))), np.nonzero(degrees)
    np.maximum.at(found, (everyone.scenes[people], primitives), np.take(HARMS, degrees[people, primitives]))
    return found


def harms_by_phantom(view: View, frames: Array) -> Array:
    """(tracks, primitives): `AT_FAULT` where someone came out past a phantom and was hit, and else 0.

    Only those count who were still hidden when braking would have had to begin, so the labels fall with speed. The
    people are those at `frames` (looks,), which may be any of the recording, since nobody minds the robot. Looks that
    follow each other then give independent labels.
    """
    world, people, timetable = view.world, view.people, view.timetable
    view = dataclasses.replace(view, present=timetable.present(frames))
    degrees, seconds = harms_by_person(view)
    hit, primitives = np.nonzero(degrees == AT_FAULT)
    scenes, rows, each = view.present.scenes[hit], view.present.rows[hit], np.arange(len(hit))
    arcs, velocity_state = view.arcs.only(scenes), view.velocity_state.only(scenes)
    places, velocities = (field[each, primitives] for field in forecast(world, arcs, velocity_state))  # (hits, times)

    stopping = world.latency + np.abs(velocities).max(axis=1) / (world.deceleration or math.inf)
    latest = np.maximum(seconds[hit, primitives] - stopping, 0) - _CONFIRMING_SECONDS
    steps = np.rint(latest.clip(0) / times_of(world)[1]).astype(int)
    eyes = arcs.origins + arcs.directions * (places[each, steps] + np.minimum(latest, 0) * velocity_state.speeds)
    later = (
        np.rint(latest / timetable.period).astype(int).clip(-timetable.frames_before[rows], timetable.frames_left[rows])
    )
    hiding_places = timetable.positions[rows + later]

    found, phantoms = np.zeros((len(people.scenes), len(PRIMITIVES)), dtype=np.int8), np.flatnonzero(is_phantom(people))
    hidden = np.flatnonzero(is_behind_wall(world.walls, eyes, hiding_places))
    corners = Points(people.scenes[phantoms], people.positions[phantoms])
    ones, others, distances = near_pairs(Points(scenes[hidden], hiding_places[hidden]), corners, _PHANTOM_METRES)
    own, pairs = arcs.only(hidden[ones]), np.array([hiding_places[hidden[ones]], corners.positions[others]])
    order = np.flatnonzero(((pairs - own.origins) * own.directions.conj()).imag.prod(axis=0) > 0)  # on one side
    order = order[np.argsort(distances[order])]
    nearest = order[np.unique(ones[order], return_index=True)[1]]
    found[phantoms[others[nearest]], primitives[hidden[ones[nearest]]]] = AT_FAULT
    return found


def who_is_who(view: View) -> Array:
    """(tracked,): the place of each among those who are really there, or -1 for a ghost."""
    people, present = view.people, view.present
    tracks, real = Points(people.scenes, people.positions), Points(present.scenes, present.positions)
    tracked, found = match(tracks, real, _ASTRAY_METRES * ~is_phantom(people), penalties=people.missed)
    places = np.full(len(people.scenes), -1)
    places[tracked] = found
    return places
