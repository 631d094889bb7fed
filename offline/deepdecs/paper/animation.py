"""A short GIF of a journey through the paper's world, under a bundle's controller."""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepdecs.report.animation import Animator, Frame
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Situation
from deepdecs_ros.mobile.encounter import LEG_LENGTH
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.sim.paper.encounters import WAIT_SECONDS, draw_situation
from deepdecs_ros.sim.paper.physics import RADIUS, STEP_SECONDS, Arena

_STEPS_PER_FRAME, _LEGS_SHOWN, _MAX_LEGS = 20, 3, 100


class _Scene(NamedTuple):
    """One decision. `encounter` has the other agent's features, or is None if nobody is near."""

    encounter: Array | None
    caption: str
    waits: bool


def animate(bundle: Bundle, *, seed: int) -> bytes:
    """The legs that lead up to the journey's first wait."""
    shown: deque[list[_Scene]] = deque(maxlen=_LEGS_SHOWN)
    for leg in itertools.islice(_legs(bundle, np.random.default_rng(seed)), _MAX_LEGS):
        shown.append(leg)
        has_a_wait = len(leg) > 1
        if has_a_wait and len(shown) == _LEGS_SHOWN:
            break
    frames = (frame for leg in shown for scene in leg[-_LEGS_SHOWN:] for frame in _play(scene))
    return Animator(-11 - 1j, 22 + 12j, RADIUS, RADIUS).gif(frames)


def _legs(bundle: Bundle, random: np.random.Generator) -> Iterator[list[_Scene]]:
    """An endless journey. Each leg is its waits, if any, and then its drive."""
    policy, perceiver = bundle.policy, bundle.perceiver()
    for leg in itertools.count(1):
        scenes: list[_Scene] = []
        while not scenes or scenes[-1].waits:
            encounter, seen, action = draw_situation(random), "nothing nearby", policy.clear_action
            if encounter is not None:
                (predicted,), (outcome,) = perceiver.perceive(encounter[None])
                situation = Situation((), (), predicted, outcome_values(outcome, policy.grades))
                seen, action = policy.describe_situation(situation), policy.draw(situation, random).name
            scenes.append(_Scene(encounter, f"Leg {leg}. {seen}: {action}", action == policy.safe_action))
        yield scenes


def _play(scene: _Scene) -> Iterator[Frame]:
    """The frames until the robot has arrived, or its wait is over."""
    world, waits = Arena(scene.encounter), scene.waits
    trail: list[complex] = []
    while (command := world.steer()) is not None:
        if waits and world.steps * STEP_SECONDS >= WAIT_SECONDS:
            return
        if world.steps % _STEPS_PER_FRAME == 0:
            trail += [complex(*world.agent.position)] if world.agent else []
            position, trails = complex(*world.robot.position), [np.array(trail[::-1])] if trail else []
            hit = world.leg.collided and not waits
            yield Frame(position, 1j, 1j * LEG_LENGTH, 0.0, float(not waits), trails, scene.caption, hit)
        world.step(*((0.0, 0.0) if waits else command))
