"""A short GIF of the ideal robot, as it stops and goes on in a made-up crowd."""

import functools

import numpy as np

from deepdecs.mobile.report.animation import CANDIDATES, LEGS_SHOWN, Stage, Still, interest
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.bundle.format2.drivers import bundle_driver
from deepdecs_ros.bundle.format2.driving import Looks, drive
from deepdecs_ros.bundle.format2.run import IdealRun
from deepdecs_ros.mobile.world import STOPPING_SECONDS
from deepdecs_ros.sim.legs import Legs


def animate_crowd(bundle: Bundle, *, seed: int) -> bytes:
    """All journeys take their first leg together, then their second from where and when the first ended."""
    stage, runs = Stage(bundle, seed), []
    driver, legs = bundle_driver(bundle, np.random.default_rng(seed)), stage.site.legs(CANDIDATES)
    for _ in range(LEGS_SHOWN):
        run = IdealRun(stage.site, legs, drive(stage.site, legs, driver))
        runs.append(run)
        legs = stage.onward(legs, run.ends[run.is_last], run.moves.end[run.is_last])
    shown = max((_joined(runs, number) for number in range(CANDIDATES)), key=_interest)
    return stage.film(shown.moves.start[0], shown.moves.end[-1], functools.partial(_frame, shown))


def _interest(journey: IdealRun) -> tuple[float, int, float]:
    looks, seconds = journey.looks, journey.moves.end[-1] - journey.moves.start[0]
    stops = int((journey.was_driving & ~looks.go).sum())
    return interest(float(looks.seconds @ looks.go / seconds), stops, float(looks.people.mean()))


def _joined(runs: list[IdealRun], number: int) -> IdealRun:
    """The leg of this number from each of the runs, one after another."""
    legs = Legs(
        ready=np.array([run.legs.ready[number] for run in runs]),
        origins=np.array([run.legs.origins[number] for run in runs]),
        targets=np.array([run.legs.targets[number] for run in runs]),
        blocks=np.zeros(len(runs), dtype=int),
    )
    stretches = []
    for leg, run in enumerate(runs):
        looks = Looks(*(field[run.looks.leg == number] for field in run.looks))
        stretches.append(looks._replace(leg=np.full_like(looks.leg, leg)))
    return IdealRun(runs[0].site, legs, Looks(*map(np.concatenate, zip(*stretches, strict=True))))


def _frame(run: IdealRun, time: float) -> Still:
    looks, world = run.looks, run.site.world
    look = max(int(np.searchsorted(run.moves.start, time, side="right")) - 1, 0)
    leg, seconds = looks.leg[look], min(time - run.moves.start[look], looks.seconds[look])
    is_driving = looks.go[look] or (run.was_driving[look] and seconds < STOPPING_SECONDS)
    return Still(
        run.moves.origin[look] + run.moves.velocity[look] * seconds,
        run.legs.directions[leg],
        run.legs.targets[leg],
        world.speed * world.horizon,
        float(looks.go[look]),
        looks.predicted[look],
        looks.outcome[look],
        "contact while driving" if is_driving else "contact while standing",
    )
