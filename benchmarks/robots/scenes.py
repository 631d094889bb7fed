"""Everyday scenes in which the outside robot has to get on, and two in which it must not.

It drives 4 m along x. This prints a line for each scene, and exits with 1 if one fails.
"""

import sys
from typing import NamedTuple

import numpy as np

from benchmarks.robots import Array
from benchmarks.robots.outside_robot import HALL, STEP, WARM_UP, Nodes, drive, options

_TIMES = STEP * np.arange(round(22 / STEP)) - WARM_UP


class Scene(NamedTuple):
    people: list[Array]
    most_seconds: float | None  # over an empty leg's; None if the robot must not arrive
    most_stops: int


def person(place: complex, velocity: complex = 0, until: float = np.inf) -> Array:
    return place + velocity * np.minimum(_TIMES, until) + 0j


SCENES = {
    "someone stands 0.8 m to the side": Scene([person(2 + 0.8j)], 5, 1),
    "two stand 0.8 m to either side": Scene([person(2 + 0.8j), person(2 - 0.8j)], 6, 1),
    "someone stands 0.7 m behind": Scene([person(-0.7)], 1.5, 0),
    "someone touches the robot from behind": Scene([person(-0.55)], 3, 0),
    "someone waits 1 m past the goal": Scene([person(5)], 6, 1),
    "someone walks alongside": Scene([person(-0.3 + 0.9j, 0.8)], 4, 1),
    "a slow walker is ahead": Scene([person(1.5, 0.4)], 9, 1),
    "someone comes the other way, 0.9 m to the side": Scene([person(7 + 0.9j, -1.3)], 3, 1),
    "someone runs across": Scene([person(2 + 8.5j, -2.8j)], 5, 2),
    "someone stands in the way": Scene([person(2.5)], None, 3),
    "someone steps into the way and stays": Scene([person(3 + 2j, -1j, until=2)], None, 3),
}


def play(people: list[Array], nodes: Nodes, random: np.random.Generator) -> tuple[bool, float, int]:
    """Whether the robot was at fault, its seconds to arrive or infinity, and how often it stopped."""
    speeds = []

    def layer(place: complex, heading: complex, speed: float, seen: Array) -> float:
        speeds.append(speed)
        return nodes.frame(place, heading, speed, seen)

    nodes.forget()
    outcome = drive(np.reshape(people, (len(people), len(_TIMES))), HALL, nodes.given, layer, random)
    moving = np.array(speeds) > 0.02
    return outcome.at_fault, outcome.seconds if outcome.seconds < 19.9 else np.inf, (moving[:-1] & ~moving[1:]).sum()


def main() -> bool:
    given, random, passed = options(__doc__, "bundle"), np.random.default_rng(0), 0
    given.leg = 4.0
    nodes = Nodes(given)
    try:
        nodes.await_start()
        _, alone, _ = play([], nodes, random)
        for name, scene in SCENES.items():
            at_fault, seconds, stops = play(scene.people, nodes, random)
            in_time = np.isinf(seconds) if scene.most_seconds is None else seconds - alone <= scene.most_seconds
            right = bool(in_time and not at_fault and stops <= scene.most_stops)
            passed += right
            outcome = "does not arrive" if np.isinf(seconds) else f"arrives {seconds - alone:.1f} s late"
            outcome += f", {stops} stops" + ", runs into them" * bool(at_fault)
            print(f"{'ok  ' if right else 'FAIL'} {name}: {outcome}", flush=True)
    finally:
        nodes.close()
    print(f"{passed} of {len(SCENES)} scenes")
    return passed < len(SCENES)


if __name__ == "__main__":
    np.seterr(invalid="ignore")
    sys.exit(main())
