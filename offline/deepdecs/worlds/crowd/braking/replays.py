"""The hardest contacts of a run, driven once more to record what the robot saw and did."""

import numpy as np

from deepdecs.worlds.crowd.braking.engine import Choice, Driver, View
from deepdecs.worlds.crowd.braking.results import Moment, Places, Replay
from deepdecs.worlds.crowd.braking.runs import Run, drive
from deepdecs.worlds.crowd.scenery import as_rows
from deepdecs_ros.arrays import Array
from deepdecs_ros.worlds.crowd.outcomes import AT_FAULT_SPEED

#: A noisy sensor errs anew on the second drive, so not every contact comes again.
_DRIVEN_AGAIN, _SHOWN = 40, 4
_SECONDS_BEFORE, _METRES_AROUND = 4.0, 7.0


def worst_replays(run: Run, driver: Driver) -> list[Replay]:
    """The hardest first. Legs share people, so each is with another person."""
    hardest = np.argsort(-run.outcomes.impact, kind="stable")[:_DRIVEN_AGAIN]
    hardest = hardest[run.outcomes.impact[hardest] > AT_FAULT_SPEED]
    if not len(hardest):
        return []
    looks: list[tuple[View, Array]] = []

    def recorded(view: View) -> Choice:
        choice = driver(view)
        looks.append((view, choice.shares))
        return choice

    contacts = drive(run.site, run.legs.only(hardest), recorded).contacts
    replays: dict[int, Replay] = {}
    for contact in np.argsort(-contacts.impacts, kind="stable"):
        leg, person, time, impact, _ = (field[contact].item() for field in contacts)
        if impact > AT_FAULT_SPEED and person not in replays and len(replays) < _SHOWN:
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
