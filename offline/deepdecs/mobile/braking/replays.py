"""The hardest contacts of a run, driven once more to record what the robot saw and did."""

import numpy as np

from deepdecs.mobile.braking.engine import Choice, Driver, View
from deepdecs.mobile.braking.runs import Run, drive
from deepdecs.mobile.results import Moment, Places, Replay
from deepdecs.mobile.scenery import as_rows
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.world import AT_FAULT_SPEED

#: A noisy sensor errs anew on the second drive, so not every contact comes again.
_DRIVEN_AGAIN, _SHOWN = 20, 4
_SECONDS_BEFORE, _METRES_AROUND = 4.0, 7.0


def sudden_share(run: Run) -> float:
    """Of the legs with a contact at fault: those with none but with people who had only just entered the recording."""
    at_fault = run.contacts.impacts > AT_FAULT_SPEED
    every, foreseeable = (np.unique(run.contacts.legs[kept]) for kept in (at_fault, at_fault & ~_is_sudden(run)))
    return 1 - len(foreseeable) / len(every) if len(every) else 0.0


def _is_sudden(run: Run) -> Array:
    """(contacts,): whether the person had been there for less time than the robot needs to look and stop."""
    world, contacts = run.site.world, run.contacts
    return np.asarray(contacts.times - run.site.tracks.first[contacts.people] < world.look + world.stopping_seconds)


def worst_replays(run: Run, driver: Driver) -> list[Replay]:
    """The hardest first, and each with another person, since legs share people.

    The very hardest are mostly with people who appear just ahead. One of those tells all that there is to tell.
    """
    order = np.argsort(-run.contacts.impacts, kind="stable")
    order = order[run.contacts.impacts[order] > AT_FAULT_SPEED]
    sudden = _is_sudden(run)[order]
    hardest = np.unique(run.contacts.legs[np.concatenate([order[kind][:_DRIVEN_AGAIN] for kind in (sudden, ~sudden)])])
    if not len(hardest):
        return []
    looks: list[tuple[View, Array]] = []

    def recorded(view: View) -> Choice:
        choice = driver(view)
        looks.append((view, choice.shares))
        return choice

    again = drive(run.site, run.legs.only(hardest), recorded)
    contacts, sudden = again.contacts, _is_sudden(again)
    is_shown = ~sudden | (contacts.impacts == contacts.impacts[sudden].max(initial=0))
    replays: dict[int, Replay] = {}
    for contact in np.argsort(-contacts.impacts, kind="stable"):
        leg, person, time, impact, _ = (field[contact].item() for field in contacts)
        if is_shown[contact] and impact > AT_FAULT_SPEED and person not in replays and len(replays) < _SHOWN:
            replays[person] = Replay(int(hardest[leg]), time, impact, _moments(looks, leg, person, time))
    return list(replays.values())


def _moments(looks: list[tuple[View, Array]], leg: int, person: int, until: float) -> list[Moment]:
    moments = []
    for view, shares in looks:
        for scene in np.flatnonzero(
            (view.legs == leg) & (until - _SECONDS_BEFORE <= view.times) & (view.times <= until)
        ):
            robot, is_here = view.ways.origins[scene], view.present.scenes == scene
            is_victim = view.timetable.people[view.present.rows] == person
            victim = _near(view.present.positions[is_here & is_victim], robot, np.inf)
            moment = Moment(
                float(view.times[scene]),
                np.round([robot.real, robot.imag, np.angle(view.ways.directions[scene])], 3).tolist(),
                round(float(view.pace.speeds[scene]), 3),
                float(shares[scene]),
                _near(view.people.positions[view.people.scenes == scene], robot, _METRES_AROUND),
                _near(view.present.positions[is_here & ~is_victim], robot, _METRES_AROUND),
                victim[0] if victim else None,
            )
            moments.append(moment)
    return moments


def _near(points: Array, centre: complex, metres: float) -> Places:
    return as_rows(points[np.abs(points - centre) < metres])
