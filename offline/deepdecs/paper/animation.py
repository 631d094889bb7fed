"""A short GIF of a journey through the paper's world, under a bundle's controller."""

import io
import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Situation
from deepdecs_ros.mobile.encounter import LEG_LENGTH
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.sim.paper.encounters import WAIT_SECONDS, draw_situation
from deepdecs_ros.sim.paper.physics import RADIUS, STEP_SECONDS, Arena

_SCALE, _WIDTH, _HEIGHT = 56, 1280, 760  # drawn at twice the size, for smooth edges
_STEPS_PER_FRAME, _LEGS_SHOWN, _MAX_LEGS = 20, 3, 100
_INK, _ROBOT, _AGENT, _ALARM, _FAINT = "#1f2933", "#0072b2", "#e69f00", "#c0392b", "#d5dbe1"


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
    frames = [frame for leg in shown for scene in leg[-_LEGS_SHOWN:] for frame in _play(scene)]
    buffer = io.BytesIO()
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=70, loop=0)
    return buffer.getvalue()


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


def _play(scene: _Scene) -> Iterator[Image.Image]:
    """The frames until the robot has arrived, or its wait is over."""
    world, waits, trail = Arena(scene.encounter), scene.waits, []
    while (command := world.steer()) is not None:
        if waits and world.steps * STEP_SECONDS >= WAIT_SECONDS:
            return
        if world.steps % _STEPS_PER_FRAME == 0:
            trail += [_pixel(*world.agent.position)] if world.agent else []
            yield _draw(world, trail, scene.caption, hit=world.leg.collided and not waits)
        world.step(*((0.0, 0.0) if waits else command))


def _draw(world: Arena, trail: list[tuple[float, float]], caption: str, *, hit: bool) -> Image.Image:
    image = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    pen = ImageDraw.Draw(image)
    pen.line([_pixel(0, 0), _pixel(0, LEG_LENGTH)], _FAINT, 4)
    pen.circle(_pixel(0, LEG_LENGTH), 12, "white", _INK, 4)
    for point in trail:
        pen.circle(point, 4, _AGENT)
    for disc, colour in ((world.agent, _AGENT), (world.robot, _ALARM if hit else _ROBOT)):
        if disc:
            pen.circle(_pixel(*disc.position), RADIUS * _SCALE, colour)
    pen.text((24, 20), caption, _INK, ImageFont.load_default(30))
    return image.reduce(2)


def _pixel(x: float, y: float) -> tuple[float, float]:
    return _WIDTH / 2 + x * _SCALE, _HEIGHT - (y + 1.2) * _SCALE
