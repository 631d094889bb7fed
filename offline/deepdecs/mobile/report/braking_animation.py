"""A short GIF of a robot that brakes, as it slows down, stops and goes on in a made-up crowd."""

import numpy as np

from deepdecs.mobile.braking.drivers import bundle_driver
from deepdecs.mobile.braking.runs import Run, drive
from deepdecs.mobile.report.animation import CANDIDATES, LEGS_SHOWN, Stage, Still, interest
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle


def animate_braking(bundle: Bundle, *, seed: int) -> bytes:
    """All journeys take their first leg together, then their second from where and when the first ended."""
    stage, driver, runs = Stage(bundle, seed), bundle_driver(bundle), []
    world, legs = stage.site.world, stage.site.legs(CANDIDATES)
    for _ in range(LEGS_SHOWN):
        run = drive(stage.site, legs, driver, keep_looks=True)
        runs.append(run)
        ends = legs.origins + legs.directions * run.outcomes.metres
        legs = stage.onward(legs, ends, legs.ready * world.frame_seconds + run.outcomes.seconds)
    looks = max((_looks_of(runs, number) for number in range(CANDIDATES)), key=_interest)

    def frame_at(time: float) -> Still:
        look = int(np.searchsorted(looks["time"], time, side="right")) - 1
        position = complex(np.interp(time, looks["time"], looks["position"]))
        at = {name: column[look].item() for name, column in looks.items()}
        ahead = world.stopping_distance * at["speed"] / world.speed  # roughly what it would need to stop in
        return Still(
            position, at["direction"], at["target"], ahead, at["share"], at["predicted"], at["outcome"], "contact"
        )

    return stage.film(looks["time"][0], looks["time"][-1], frame_at)


def _looks_of(runs: list[Run], number: int) -> dict[str, Array]:
    """Those on the leg of this number in each of the runs, one after another."""
    parts = []
    for run in runs:
        own = run.looks["leg"] == number
        of_leg = {"direction": run.legs.directions[number], "target": run.legs.targets[number]}
        parts.append({name: column[own] for name, column in run.looks.items()})
        parts[-1] |= {name: np.full(own.sum(), value) for name, value in of_leg.items()}
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _interest(looks: dict[str, Array]) -> tuple[float, int, float]:
    goes = looks["share"] == 1
    return interest(float(goes.mean()), int((goes[:-1] & ~goes[1:]).sum()), float(looks["people"].mean()))
