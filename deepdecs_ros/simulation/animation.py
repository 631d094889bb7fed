"""A short GIF of a simulated journey under a bundle's controller."""

import io
from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from deepdecs_ros.control.bundle import Bundle
from deepdecs_ros.control.policy import Situation
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.simulation.encounters import LEG_LENGTH, WAIT_SECONDS, draw_situation
from deepdecs_ros.simulation.world import RADIUS, STEP_SECONDS, World

_SCALE, _WIDTH, _HEIGHT = 56, 1280, 760  # drawn at twice the size, for smooth edges
_STEPS_PER_FRAME = 20
_INK, _ROBOT, _AGENT, _ALARM, _FAINT = "#1f2933", "#0072b2", "#e69f00", "#c0392b", "#d5dbe1"


def animate(bundle: Bundle, *, seed: int, legs: int = 5) -> bytes:
    frames = list(_frames(bundle, np.random.default_rng(seed), legs))
    buffer = io.BytesIO()
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=70, loop=0)
    return buffer.getvalue()


def _frames(bundle: Bundle, random: np.random.Generator, legs: int) -> Iterator[Image.Image]:
    policy, perceiver = bundle.policy, bundle.perceiver()
    for leg in range(1, legs + 1):
        action = policy.safe_action
        while action == policy.safe_action:
            encounter = draw_situation(random)
            world, seen, action = World(encounter), "nothing nearby", policy.clear_action or ""
            if encounter is not None:
                (predicted,), (outcome,) = perceiver.perceive(encounter[None])
                memory = tuple(policy.initial_memory.values())
                situation = Situation((), memory, predicted, outcome_values(outcome, policy.grades))
                seen, action = policy.describe_situation(situation), policy.draw(situation, random).name
            yield from _play(world, f"Leg {leg}. {seen}: {action}", waits=action == policy.safe_action)


def _play(world: World, caption: str, *, waits: bool) -> Iterator[Image.Image]:
    trail = []
    while (command := world.steer()) is not None and not (waits and world.steps * STEP_SECONDS >= WAIT_SECONDS):
        if world.steps % _STEPS_PER_FRAME == 0:
            trail += [_pixel(*world.agent.position)] if world.agent else []
            yield _draw(world, trail, caption, hit=world.leg.collided and not waits)
        world.step(*((0.0, 0.0) if waits else command))


def _draw(world: World, trail: list[tuple[float, float]], caption: str, *, hit: bool) -> Image.Image:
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
