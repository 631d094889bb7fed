"""What the GIFs of both robots share: a made-up crowd to drive in, and drawing a robot among it from above."""

import dataclasses
import io
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from deepdecs.mobile.policies import bundle_driver
from deepdecs.mobile.rollouts import Run, drive
from deepdecs.report.figures import ACCENT, ALARM, COLOURS, INK
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Policy, Situation
from deepdecs_ros.mobile.tracks import Area
from deepdecs_ros.mobile.world import World
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.walkers import CrowdSettings, make_crowd

#: Of this many journeys, each of this many legs, one is shown.
CANDIDATES, LEGS_SHOWN = 60, 3
_CROWD_SECONDS = 600.0
_STOPS_WANTED, _DRIVEN_SHARE_WANTED = 3, 0.7
_MOST_FRAMES, _FRAME_SECONDS = 170, 0.1
_WIDTH, _MOST_HEIGHT, _CAPTION_HEIGHT = 1200, 1000, 64  # drawn at twice the size, for smooth edges
_PALETTE_SIZE = 48
_TRAIL_SECONDS = 1.5
_PERSON, _TRAIL, _FLOOR, _FAINT = COLOURS[1], "#f5d999", "#f4f6f8", "#aab4be"
#: What the robot does → its colour, and that of the way ahead.
_ROBOT_COLOURS = {"GO": (ACCENT, "#cfe4f1"), "SLOW": (COLOURS[2], "#cdebe2"), "WAIT": (ALARM, "#f7dccb")}


class Still(NamedTuple):
    """The robot at one time."""

    position: complex
    direction: complex
    target: complex
    ahead: float  # the metres of its way that are drawn
    share: float  # of its speed, which it has chosen
    predicted: int
    outcome: int
    contact: str  # what to call it, if anyone is within reach


def interest(driven_share: float, stops: int, people: float) -> tuple[float, int, float]:
    """Most of all a journey should drive rather than wait, then have stops, and then company. Contacts play no part."""
    return min(driven_share, _DRIVEN_SHARE_WANTED), min(stops, _STOPS_WANTED), people


class Stage:
    """A crowd like the bundle's, and a canvas that shows all of it."""

    def __init__(self, bundle: Bundle, seed: int) -> None:
        assert bundle.world, "only a crowd bundle can drive among people"
        leg = float(np.mean(bundle.world.leg_lengths))
        world = dataclasses.replace(bundle.world, routes=(), vias=(), route_speeds=(), leg=leg)
        settings = _crowd_settings(bundle, world)
        tracks = make_crowd(settings, world.agent_radius, [seed])
        inside = Area(0.1 * settings.width, 0.1 * settings.depth, 0.9 * settings.width, 0.9 * settings.depth)
        self.site = Site(world, tracks, inside, np.array([[0, settings.duration / 2]]), [seed])
        self._policy: Policy = bundle.policy
        self._scale = min(_WIDTH / settings.width, _MOST_HEIGHT / settings.depth)  # pixels in a metre
        self._size = (_WIDTH, _CAPTION_HEIGHT + 2 * round(settings.depth * self._scale / 2))
        self._left = (_WIDTH - settings.width * self._scale) / 2
        self._font = ImageFont.load_default(28)

    def onward(self, legs: Legs, origins: Array, times: Array) -> Legs:
        """The legs that follow these, from where and when they ended.

        Each target is in the area, after as slight a turn to the left as will do, and of at least 60°.
        """
        site, turns = self.site, np.exp(1j * np.radians(np.arange(60, 420, 10)))
        targets = origins[:, None] + site.world.leg * legs.directions[:, None] * turns  # (journeys, turns)
        chosen = targets[np.arange(len(origins)), site.area.holds(targets).argmax(axis=1)]
        return Legs(np.ceil(times / site.world.frame_seconds - 1e-6).astype(np.int64), origins, chosen, legs.blocks)

    def film(self, start: float, end: float, frame_at: Callable[[float], Still]) -> bytes:
        step = max(_FRAME_SECONDS, (end - start) / _MOST_FRAMES)
        return _gif([self._draw(time, frame_at(time)) for time in np.arange(start, end, step).tolist()])

    def _draw(self, time: float, frame: Still) -> Image.Image:
        world, robot = self.site.world, frame.position
        doing = "GO" if frame.share == 1 else "SLOW" if frame.share else "WAIT"
        colour, pale = _ROBOT_COLOURS[doing]

        image = Image.new("RGB", self._size, "white")
        pen = ImageDraw.Draw(image)
        pen.rectangle([self._left, _CAPTION_HEIGHT, _WIDTH - self._left, self._size[1]], _FLOOR)
        ahead = robot + frame.direction * frame.ahead
        pen.line([self._pixel(robot), self._pixel(ahead)], pale, round(2 * world.radius * self._scale))
        pen.circle(self._pixel(ahead), world.radius * self._scale, pale)
        pen.line([self._pixel(robot), self._pixel(frame.target)], _FAINT, 3)
        pen.circle(self._pixel(frame.target), 10, "white", INK, 4)
        people = self._draw_people(pen, time)
        pen.circle(self._pixel(robot), world.radius * self._scale, colour)
        pen.line([self._pixel(robot), self._pixel(robot + frame.direction * world.radius * 0.9)], "white", 5)
        if any(abs(person - robot) < world.reach for person in people):
            pen.text((_WIDTH - 16, self._size[1] - 16), frame.contact, ALARM, self._font, "rb")
        self._draw_caption(pen, frame, doing)
        return image.reduce(2)

    def _draw_people(self, pen: ImageDraw.ImageDraw, time: float) -> list[complex]:
        """Gives their places."""
        tracks = self.site.tracks
        present = np.flatnonzero((tracks.first <= time) & (time <= tracks.last)).tolist()
        trails = [np.interp(time - np.linspace(0, _TRAIL_SECONDS, 8), *tracks.path(person)) for person in present]
        for trail in trails:
            pen.line([self._pixel(point) for point in trail], _TRAIL, 6, joint="curve")
        for trail in trails:
            pen.circle(self._pixel(trail[0]), self.site.world.agent_radius * self._scale, _PERSON)
        return [trail[0] for trail in trails]

    def _draw_caption(self, pen: ImageDraw.ImageDraw, frame: Still, doing: str) -> None:
        policy, middle = self._policy, _CAPTION_HEIGHT / 2
        situation = Situation((), (), frame.predicted, outcome_values(frame.outcome, policy.grades))
        pen.rectangle([0, 0, _WIDTH, _CAPTION_HEIGHT - 1], "white")
        pen.rounded_rectangle([12, 10, 132, _CAPTION_HEIGHT - 11], 10, _ROBOT_COLOURS[doing][0])
        pen.text((72, middle), doing, "white", self._font, "mm")
        pen.text((152, middle), " ".join(policy.describe_situation(situation).split()), INK, self._font, "lm")

    def _pixel(self, point: complex) -> tuple[float, float]:
        return self._left + point.real * self._scale, self._size[1] - point.imag * self._scale


def _crowd_settings(bundle: Bundle, world: World) -> CrowdSettings:
    """The study's own crowd if it was made up, with room for a leg in any direction and time for a journey."""
    settings = CrowdSettings(**(bundle.provenance.get("recording", {}).get("made_up") or {}))
    side = max(2 * world.leg, 12 * world.agent_radius)
    return dataclasses.replace(
        settings,
        width=max(settings.width, side),
        depth=max(settings.depth, side),
        arrivals=max(settings.arrivals, 5.0),
        duration=max(_CROWD_SECONDS, 4 * LEGS_SHOWN * world.leg_seconds),
    )


def _gif(frames: list[Image.Image]) -> bytes:
    """With one palette for all frames, so that each stores only the pixels that changed."""
    sampled = np.vstack([np.asarray(frame) for frame in frames[:: math.ceil(len(frames) / 20)]])
    palette = Image.fromarray(sampled).quantize(_PALETTE_SIZE, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    buffer = io.BytesIO()
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=round(1000 * _FRAME_SECONDS), loop=0)
    return buffer.getvalue()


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
