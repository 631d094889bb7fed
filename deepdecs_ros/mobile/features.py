"""The network's input: a row for each person and primitive that might meet, in the frame of the commanded arc.

Most features say how near the two would come if the person kept their velocity. Left and right are mirrored onto one
side, since they are alike. Each is in metres and seconds, scaled so that what matters of it spans a few units.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array, clamp, indices
from deepdecs_ros.mobile.blind_corners import GOES, is_phantom, with_phantoms
from deepdecs_ros.mobile.commanded_arc import Command
from deepdecs_ros.mobile.contacts import closing_speeds, gaps, headings_along
from deepdecs_ros.mobile.free_space import Hazard, View
from deepdecs_ros.mobile.motion import VelocityState, motion_of
from deepdecs_ros.mobile.primitives import could_meet, forecast, speed_levels, times_of
from deepdecs_ros.mobile.scenes import Arcs, Poses, closest_approach, renumbered
from deepdecs_ros.mobile.tracker import Tracked, Tracker
from deepdecs_ros.mobile.world import World

#: These come twice: by the steady estimate of the person's motion, and by the recent one.
_OF_AN_APPROACH = (
    "gap",  # the least
    "doubt_gap",  # the least in standard deviations of where they will then be
    "doubt_gap_towards",  # the same, while the robot moves towards them
    "time",  # of the least doubt_gap
    "robot_towards",  # the robot's speed towards them just before then
)
FEATURES = (
    *_OF_AN_APPROACH,
    *(f"recent_{name}" for name in _OF_AN_APPROACH),
    *("ahead", "aside", "speed_ahead", "speed_aside", "gap_now"),
    "gap_if_standing",  # the least, if they stay at their settled place. Noise hardly moves it
    "closing_in",  # how much nearer to that place the primitive comes. A root, so that creeping differs from standing
    *("walking_speed", "settled_speed", "swerve", "watched", "missed"),
    *("robot_speed", "plan_metres", "plan_end_speed"),
)
#: The standard deviation of a forecast place, in metres, is the first plus the second times the seconds ahead.
_DEVIATION = (0.15, 0.2)
#: A primitive that stays this many standard deviations clear of someone gets no row for them. The second is near.
_FAR, _NEAR = 3.0, 1.0
#: The most that each distance among the features moves for a metre of error in a person's position.
POSITION_GAINS = {
    **dict.fromkeys(("gap", "recent_gap"), 1.0),
    **{name: 1 / _DEVIATION[0] for name in FEATURES if "doubt_gap" in name},
    **dict.fromkeys(("ahead", "aside", "gap_now"), 0.5),
    "gap_if_standing": 3.0,
}
_LIMIT = 4.0
_WATCHED_LONG_ENOUGH = 2.0
#: Within this many of the forecast's steps, the robot is taken to move straight.
_STRIDE = 3
_TOWARDS = 0.1


class Rows(NamedTuple):
    """All but `features` (rows, FEATURES) are (rows,)."""

    features: Array
    scenes: Array
    primitives: Array
    people: Array  # the place of each among those tracked


def feature_rows(world: World, people: Tracked, arcs: Arcs, velocity_state: VelocityState) -> Rows:
    into_arc, origins = arcs.directions.conj()[people.scenes], arcs.origins[people.scenes]
    # Each of these is (2, people): by the steady estimate, and by the recent one.
    offsets = (np.array([people.positions, people.recent_positions]) - origins) * into_arc
    velocities = np.array([people.velocities, people.recent_velocities]) * into_arc
    margin = _FAR * (_DEVIATION[0] + _DEVIATION[1] * world.horizon / 2)
    near, their_arcs = people.scenes, arcs.only(people.scenes)
    if len(near):
        steady, recent = could_meet(world, their_arcs, velocity_state.only(people.scenes), offsets, velocities, margin)
        near = indices(steady | recent)
    if not len(near):  # as in most of one robot's frames
        return Rows(np.zeros((0, len(FEATURES)), dtype=np.float32), near, near, near)

    is_forecast = np.bincount(people.scenes[near], minlength=len(arcs.speeds)) > 0
    forecasts = forecast(world, arcs.only(is_forecast), velocity_state.only(is_forecast))
    scene_of_near = renumbered(people.scenes[near], is_forecast)[1]
    robot, robot_velocities = (field[..., ::_STRIDE][scene_of_near] for field in forecasts)  # (near, primitives, times)
    their_arcs = their_arcs.only(near)
    approaches = _approaches(world, their_arcs, offsets.T[near], velocities.T[near], robot, robot_velocities)
    is_near = approaches[_OF_AN_APPROACH.index("doubt_gap")].min(axis=1) < _FAR
    among_near, primitive = (is_near & (GOES | ~is_phantom(people)[near, None])).nonzero()

    who = near[among_near]
    offset, (velocity, recent_velocity) = offsets[0, who], velocities[:, who]
    side = np.where(offset.imag < 0, -1, 1)
    settled = ((people.settled_positions - origins) * into_arc)[who, None].astype(np.complex64)
    paths = robot[among_near, primitive]  # (rows, times)
    own_arcs = their_arcs.only(among_near)
    if_standing = _least_gaps(world, own_arcs, settled - paths, paths)[0].min(axis=1, initial=np.inf)
    now, settled_now = (gaps(world, places, own_arcs.facings) for places in (offset, settled[:, 0]))
    columns = [
        *approaches[:, among_near, :, primitive].T.reshape(2 * len(_OF_AN_APPROACH), -1),
        *(offset.real / 2, offset.imag * side / 2, velocity.real, velocity.imag * side),
        *(now / 2, np.minimum(3 * if_standing, 2)),
        np.minimum(4 * np.sqrt(np.maximum(settled_now - if_standing, 0)), 2),
        *(
            np.abs(velocity),
            np.sqrt(np.abs(people.settled_velocities[who])),
            2 * np.abs(recent_velocity - velocity),
        ),
        *(np.minimum(people.watched[who], _WATCHED_LONG_ENOUGH), people.missed[who]),
        velocity_state.speeds[people.scenes[who]],
        *(np.abs(paths[:, -1]) / 2, np.abs(robot_velocities[among_near, primitive, -1])),
    ]
    return Rows(clamp(np.array(columns, dtype=np.float32).T, -_LIMIT, _LIMIT), people.scenes[who], primitive, who)


def _least_gaps(world: World, arcs: Arcs, apart: Array, robot: Array) -> tuple[Array, Array]:
    """For each stretch between two times, along the last axis: the gap where the centres come nearest, and when."""
    steps = apart[..., 1:] - apart[..., :-1]
    distances, share = closest_approach(apart[..., :-1], steps, 1.0)
    if not world.footprint:
        return distances - np.float32(world.reach), share
    headings = headings_along(arcs, robot[..., :-1] + share * (robot[..., 1:] - robot[..., :-1]))
    return gaps(world, apart[..., :-1] + share * steps, headings), share


def _approaches(
    world: World, arcs: Arcs, offsets: Array, velocities: Array, robot: Array, robot_velocities: Array
) -> Array:
    """(`_OF_AN_APPROACH`, people, estimates, primitives).

    `offsets` and `velocities` are (people, estimates). `robot` and its velocities are (people, primitives, times).
    """
    times, robot, robot_velocities = times_of(world)[::_STRIDE], robot[:, None], robot_velocities[:, None]
    paths = (offsets[..., None] + velocities[..., None] * times).astype(np.complex64)
    apart, starts, step = paths[:, :, None] - robot, times[:-1].astype(np.float32), np.float32(times[1])
    # Each of these is (people, estimates, primitives, stretches between two times).
    least_gaps, share = _least_gaps(world, arcs, apart, robot)
    moments = starts + share * step
    scaled_gaps = least_gaps / (_DEVIATION[0] + _DEVIATION[1] * moments)
    robot, robot_velocities, curvatures = (
        robot[..., :-1],
        robot_velocities[..., :-1],
        arcs.curvatures.reshape(-1, 1, 1, 1),
    )
    headings = headings_along(arcs, robot) if world.footprint else robot  # a disc has none
    towards = closing_speeds(world, apart[..., :-1], headings, robot_velocities, curvatures)

    worst = scaled_gaps.argmin(axis=-1)
    firsts = np.arange(0, scaled_gaps.size, len(starts)).reshape(worst.shape)  # in the flattened arrays
    least, moment = scaled_gaps.take(firsts + worst), moments.take(firsts + worst)
    while_towards = np.where(towards > _TOWARDS, scaled_gaps, _LIMIT).min(axis=-1)
    just_before = towards.take(firsts + np.maximum(worst - 1, 0))
    return np.array([least_gaps.min(axis=-1), least, while_towards, moment, just_before])


#: Of a row of the observation: the features, and then the number of the primitive.
WIDTH = len(FEATURES) + 1
_TIGHTEST_CURVE = 20.0


class Observed(NamedTuple):
    """What one frame gave. `arcs` and `velocity_state` have the one scene."""

    observation: Array  # (rows, WIDTH). The first row is the robot's, so that an empty hall is classified too
    people: Tracked
    arcs: Arcs
    velocity_state: VelocityState
    in_the_way: (
        complex | None
    )  # the place of whoever some primitive comes nearest to; None if no primitive comes near anyone
    hazard: Hazard  # what that is
    phantoms: Array  # the places at blind corners from which someone could step out


class FeatureExtractor:
    """Give it frames in order of time, at about the world's rate. After a gap, make a new one."""

    def __init__(self, world: World, tracker: Tracker) -> None:
        self._world, self._tracker = world, tracker
        self._orders = [0j] * motion_of(world).depth  # the newest first
        self._is_fresh = True

    def observe(
        self,
        seconds: float,
        robot: Poses,
        velocity: complex,
        readings: Any,
        asked: Command,
        order: complex | None,
        views: Sequence[View] = (),
    ) -> Observed:
        """A frame that comes `seconds` after the last. `readings` are the tracker's kind, in the fixed frame.

        In the robot's own frame, `velocity` is its odometry's, and `order` the gate's last output. Where that is not
        heard, the robot is taken to have been told to go on as it does.
        """
        self._tracker.update(seconds, robot, readings)
        order = velocity if order is None else order
        frames = len(self._orders) if self._is_fresh else max(round(seconds / self._world.frame_seconds), 1)
        self._orders = ([order] * min(frames, len(self._orders)) + self._orders)[: len(self._orders)]
        self._is_fresh = False

        bearing = asked.velocity / asked.speed
        curvature = max(-_TIGHTEST_CURVE, min(asked.turn_rate / asked.speed, _TIGHTEST_CURVE))
        arcs = Arcs(
            robot.positions,
            robot.headings * bearing,
            np.array([curvature]),
            np.array([asked.speed]),
            np.array([bearing.conjugate()]),
        )
        velocity_state = VelocityState(np.array([(velocity / bearing).real]), (np.array([self._orders]) / bearing).real)
        people = with_phantoms(self._world, self._tracker.tracked(), views, arcs)
        rows = feature_rows(self._world, people, arcs, velocity_state)

        observation = np.zeros((1 + len(rows.people), WIDTH), dtype=np.float32)
        observation[0, 0], observation[0, -1] = speed_levels(self._world, arcs, velocity_state)[0], -1
        observation[1:, :-1], observation[1:, -1] = rows.features, rows.primitives
        is_hidden, in_the_way, hazard = is_phantom(people), None, Hazard.NONE
        if len(rows.people):
            # A phantom is always set to meet the robot, so anyone real who comes near is the better explanation.
            nearness = np.where(is_hidden[rows.people], _NEAR, rows.features[:, FEATURES.index("doubt_gap")])
            who = rows.people[nearness.argmin()]
            in_the_way, hazard = complex(people.positions[who]), Hazard.BLIND_CORNER
            if not is_hidden[who]:
                hazard = Hazard.MOVING_OBJECT if people.is_object[who] else Hazard.PERSON
        return Observed(
            observation, people.only(~is_hidden), arcs, velocity_state, in_the_way, hazard, people.positions[is_hidden]
        )
