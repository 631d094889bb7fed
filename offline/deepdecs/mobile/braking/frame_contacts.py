"""Whom the robots touch within one frame. Robot and person move straight, so no contact falls between two instants."""

from typing import NamedTuple

import numpy as np

from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.timetable import Present, Timetable


class Stride(NamedTuple):
    """What each robot does in one frame. Each field is (scenes,)."""

    times: Array  # at its start
    parts: Array  # of the frame, before the leg ends
    origins: Array
    ends: Array
    directions: Array
    first_speeds: Array
    last_speeds: Array


class Contacts(NamedTuple):
    """Each field is (contacts,)."""

    legs: Array
    people: Array
    times: Array
    impacts: Array  # the robot's speed towards them; 0 if it had none, or if they were within reach from the first
    places: Array  # the robot's


def contacts_during(stride: Stride, present: Present, timetable: Timetable, reach: float) -> Contacts:
    """Those that begin, with the scene as the leg. Someone who is within reach is touched anew in every frame."""
    scenes, rows = present.scenes, present.rows
    apart = present.positions - stride.origins[scenes]
    following = timetable.positions[rows + (timetable.frames_left[rows] > 0)]
    change = following - stride.ends[scenes] - apart
    near = np.flatnonzero(np.abs(apart) < reach + np.abs(change))
    scenes, rows, apart, change = scenes[near], rows[near], apart[near], change[near]

    # The first root of |apart + change × share| = reach.
    square, closing, excess = np.abs(change) ** 2, -(apart * change.conj()).real, np.abs(apart) ** 2 - reach**2
    discriminant = closing**2 - square * excess
    share = np.where(excess < 0, 0, (closing - np.sqrt(np.maximum(discriminant, 0))) / np.maximum(square, 1e-18))
    begins = (excess >= 0) & (closing > 0) & (discriminant > 0) & (share <= stride.parts[scenes])

    speeds = stride.first_speeds[scenes] + share * (stride.last_speeds - stride.first_speeds)[scenes]
    towards = speeds * ((apart + change * share) * stride.directions[scenes].conj()).real / reach
    places = stride.origins[scenes] + share * (stride.ends - stride.origins)[scenes]
    times, impacts = stride.times[scenes] + share * timetable.period, np.maximum(towards, 0) * begins
    touches = begins | (excess < 0)
    return Contacts(*(field[touches] for field in (scenes, timetable.people[rows], times, impacts, places)))
