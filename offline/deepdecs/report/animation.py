"""A GIF of a round robot among round agents, seen from above. Points are complex numbers, in metres."""

import io
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from deepdecs.report.figures import ACCENT, ALARM, COLOURS, INK
from deepdecs_ros.arrays import Array

FRAME_SECONDS = 0.1
_WIDTH, _MOST_HEIGHT, _CAPTION_HEIGHT = 1200, 1000, 64  # drawn at twice the size, for smooth edges
_PALETTE_SIZE = 48
_PERSON, _TRAIL, _FLOOR, _FAINT = COLOURS[1], "#f5d999", "#f4f6f8", "#aab4be"
#: What the robot does → its colour, and that of the way ahead.
_ROBOT_COLOURS = {"GO": (ACCENT, "#cfe4f1"), "SLOW": (COLOURS[2], "#cdebe2"), "WAIT": (ALARM, "#f7dccb")}


class Frame(NamedTuple):
    position: complex
    direction: complex
    goal: complex
    ahead: float  # the metres of its path that are drawn
    share: float  # of the commanded speed
    trails: Sequence[Array]  # each agent's recent places, the newest first
    caption: str
    in_contact: bool


class Animator:
    """Shows the floor from `corner` to `corner + size`."""

    def __init__(self, corner: complex, size: complex, radius: float, agent_radius: float) -> None:
        self._corner, self._radius, self._agent_radius = corner, radius, agent_radius
        self._scale = min(_WIDTH / size.real, _MOST_HEIGHT / size.imag)  # pixels in a metre
        self._size = (_WIDTH, _CAPTION_HEIGHT + 2 * round(size.imag * self._scale / 2))
        self._left = (_WIDTH - size.real * self._scale) / 2
        self._font = ImageFont.load_default(28)

    def gif(self, frames: Iterable[Frame]) -> bytes:
        """With one palette for all frames, so that each stores only the pixels that changed."""
        images = [self._draw(frame) for frame in frames]
        sampled = np.vstack([np.asarray(image) for image in images[:: math.ceil(len(images) / 20)]])
        palette = Image.fromarray(sampled).quantize(_PALETTE_SIZE, Image.Quantize.FASTOCTREE)
        first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
        buffer = io.BytesIO()
        first.save(buffer, "GIF", save_all=True, append_images=rest, duration=round(1000 * FRAME_SECONDS), loop=0)
        return buffer.getvalue()

    def _draw(self, frame: Frame) -> Image.Image:
        robot, radius, middle = self._pixel(frame.position), self._radius * self._scale, _CAPTION_HEIGHT / 2
        action = "GO" if frame.share == 1 else "SLOW" if frame.share else "WAIT"
        colour, pale = _ROBOT_COLOURS[action]
        image = Image.new("RGB", self._size, "white")
        pen = ImageDraw.Draw(image)
        pen.rectangle([self._left, _CAPTION_HEIGHT, _WIDTH - self._left, self._size[1]], _FLOOR)
        ahead = self._pixel(frame.position + frame.direction * frame.ahead)
        pen.line([robot, ahead], pale, round(2 * radius))
        pen.circle(ahead, radius, pale)
        pen.line([robot, self._pixel(frame.goal)], _FAINT, 3)
        pen.circle(self._pixel(frame.goal), 10, "white", INK, 4)
        for trail in frame.trails:
            pen.line([self._pixel(point) for point in trail], _TRAIL, 6, joint="curve")
        for trail in frame.trails:
            pen.circle(self._pixel(trail[0]), self._agent_radius * self._scale, _PERSON)
        pen.circle(robot, radius, colour)
        pen.line([robot, self._pixel(frame.position + frame.direction * self._radius * 0.9)], "white", 5)
        if frame.in_contact:
            pen.text((_WIDTH - 16, self._size[1] - 16), "contact", ALARM, self._font, "rb")
        pen.rectangle([0, 0, _WIDTH, _CAPTION_HEIGHT - 1], "white")
        pen.rounded_rectangle([12, 10, 132, _CAPTION_HEIGHT - 11], 10, colour)
        pen.text((72, middle), action, "white", self._font, "mm")
        pen.text((152, middle), " ".join(frame.caption.split()), INK, self._font, "lm")
        return image.reduce(2)

    def _pixel(self, point: complex) -> tuple[float, float]:
        offset = (point - self._corner) * self._scale
        return self._left + offset.real, self._size[1] - offset.imag
