"""A short GIF of a crowd bundle's robot, as it stops and goes on in a made-up crowd."""

import dataclasses
import io
import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from deepdecs.report.style import ACCENT, ALARM, COLOURS, INK
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.control.policy import Policy, Situation
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.robot.world import STOPPING_SECONDS, World
from deepdecs_ros.worlds.crowd.ideal.drivers import bundle_driver
from deepdecs_ros.worlds.crowd.ideal.driving import Looks, drive
from deepdecs_ros.worlds.crowd.ideal.run import Run
from deepdecs_ros.worlds.crowd.legs import Area, Legs
from deepdecs_ros.worlds.crowd.site import Site
from deepdecs_ros.worlds.crowd.walkers import CrowdSettings, make_crowd

_CROWD_SECONDS, _CANDIDATES, _LEGS_SHOWN = 600.0, 60, 3
_STOPS_WANTED, _DRIVEN_SHARE_WANTED = 3, 0.7
_MOST_FRAMES, _FRAME_SECONDS = 170, 0.1
_WIDTH, _MOST_HEIGHT, _CAPTION_HEIGHT = 1200, 1000, 64  # drawn at twice the size, for smooth edges
_PALETTE_SIZE = 48
_TRAIL_SECONDS = 1.5
_PERSON, _TRAIL, _FLOOR, _FAINT = COLOURS[1], "#f5d999", "#f4f6f8", "#aab4be"
#: Whether the robot goes → its colour, and that of the way ahead.
_ROBOT_COLOURS = {True: (ACCENT, "#cfe4f1"), False: (ALARM, "#f7dccb")}


def animate_crowd(bundle: Bundle, *, seed: int) -> bytes:
    """Of a few dozen journeys, a short one with stops and many people. Contacts play no part in the choice."""
    assert bundle.world, "only a crowd bundle can drive among people"
    world = dataclasses.replace(bundle.world, routes=(), leg=float(np.mean(bundle.world.leg_lengths)))
    settings = _crowd_settings(bundle, world)
    tracks = make_crowd(settings, world.agent_radius, [seed])
    inside = Area(0.1 * settings.width, 0.1 * settings.depth, 0.9 * settings.width, 0.9 * settings.depth)
    site = Site(world, tracks, inside, np.array([[0, settings.duration / 2]]), [seed])
    journeys = _journeys(bundle, site, np.random.default_rng(seed))
    shown = max(journeys, key=_interest)

    canvas, seconds = _Canvas(shown, bundle.policy, settings), _seconds(shown)
    step = max(_FRAME_SECONDS, seconds / _MOST_FRAMES)
    return _gif([canvas.draw(shown.moves.start[0] + time) for time in np.arange(0, seconds, step)])


def _interest(journey: Run) -> tuple[float, int, float]:
    """Most of all it should be driving rather than waiting, then have stops, and then have company."""
    driven = float(journey.looks.seconds @ journey.looks.go) / _seconds(journey)
    stops = int((journey.was_driving & ~journey.looks.go).sum())
    return min(driven, _DRIVEN_SHARE_WANTED), min(stops, _STOPS_WANTED), float(journey.looks.people.mean())


def _seconds(journey: Run) -> float:
    return float(journey.moves.end[-1] - journey.moves.start[0])


def _crowd_settings(bundle: Bundle, world: World) -> CrowdSettings:
    """The study's own crowd if it was made up, with room for a leg in any direction and time for a journey."""
    settings = CrowdSettings(**(bundle.provenance.get("recording", {}).get("made_up") or {}))
    side = max(2 * world.leg, 12 * world.agent_radius)
    return dataclasses.replace(
        settings,
        width=max(settings.width, side),
        depth=max(settings.depth, side),
        arrivals=max(settings.arrivals, 5.0),
        duration=max(_CROWD_SECONDS, 4 * _LEGS_SHOWN * world.leg_seconds),
    )


def _journeys(bundle: Bundle, site: Site, random: np.random.Generator) -> list[Run]:
    """All journeys take their first leg together, then their second from where and when the first ended."""
    driver, legs = bundle_driver(bundle, random), site.legs(_CANDIDATES)
    runs = []
    for _ in range(_LEGS_SHOWN):
        run = Run(site, legs, drive(site, legs, driver))
        runs.append(run)
        origins = run.ends[run.is_last]
        ready = np.ceil(run.moves.end[run.is_last] / site.world.frame_seconds - 1e-6).astype(np.int64)
        legs = Legs(ready, origins, _onward(origins, legs.directions, site), legs.blocks)
    return [_joined(runs, number) for number in range(_CANDIDATES)]


def _joined(runs: list[Run], number: int) -> Run:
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
    return Run(runs[0].site, legs, Looks(*map(np.concatenate, zip(*stretches, strict=True))))


def _onward(origins: Array, directions: Array, site: Site) -> Array:
    """Each next target: in the area, after as slight a turn to the left as will do, and of at least 60°."""
    turns = np.exp(1j * np.radians(np.arange(60, 420, 10)))
    targets = origins[:, None] + site.world.leg * directions[:, None] * turns  # (journeys, turns)
    return np.asarray(targets[np.arange(len(origins)), site.area.holds(targets).argmax(axis=1)])


class _Canvas:
    """Draws one run from above, at any of its times."""

    def __init__(self, run: Run, policy: Policy, settings: CrowdSettings) -> None:
        self._run, self._policy, self._world = run, policy, run.site.world
        self._scale = min(_WIDTH / settings.width, _MOST_HEIGHT / settings.depth)  # pixels in a metre
        self._size = (_WIDTH, _CAPTION_HEIGHT + 2 * round(settings.depth * self._scale / 2))
        self._left = (_WIDTH - settings.width * self._scale) / 2
        self._font = ImageFont.load_default(28)

    def draw(self, time: float) -> Image.Image:
        run, world = self._run, self._world
        look = max(int(np.searchsorted(run.moves.start, time, side="right")) - 1, 0)
        leg, goes = run.looks.leg[look], bool(run.looks.go[look])
        seconds = min(time - run.moves.start[look], run.looks.seconds[look])
        robot = run.moves.origin[look] + run.moves.velocity[look] * seconds
        colour, pale = _ROBOT_COLOURS[goes]

        image = Image.new("RGB", self._size, "white")
        pen = ImageDraw.Draw(image)
        pen.rectangle([self._left, _CAPTION_HEIGHT, _WIDTH - self._left, self._size[1]], _FLOOR)
        ahead = robot + run.legs.directions[leg] * world.speed * world.horizon
        pen.line([self._pixel(robot), self._pixel(ahead)], pale, round(2 * world.radius * self._scale))
        pen.circle(self._pixel(ahead), world.radius * self._scale, pale)
        pen.line([self._pixel(robot), self._pixel(run.legs.targets[leg])], _FAINT, 3)
        pen.circle(self._pixel(run.legs.targets[leg]), 10, "white", INK, 4)
        people = self._draw_people(pen, time)
        pen.circle(self._pixel(robot), world.radius * self._scale, colour)
        nose = robot + run.legs.directions[leg] * world.radius * 0.9
        pen.line([self._pixel(robot), self._pixel(nose)], "white", 5)
        if any(abs(person - robot) < world.reach for person in people):
            just_stopped = run.was_driving[look] and seconds < STOPPING_SECONDS
            words = "contact while driving" if goes or just_stopped else "contact while standing"
            pen.text((_WIDTH - 16, self._size[1] - 16), words, ALARM, self._font, "rb")
        self._draw_caption(pen, look)
        return image.reduce(2)

    def _draw_people(self, pen: ImageDraw.ImageDraw, time: float) -> list[complex]:
        """Gives their places."""
        tracks = self._run.site.tracks
        present = np.flatnonzero((tracks.first <= time) & (time <= tracks.last)).tolist()
        trails = [np.interp(time - np.linspace(0, _TRAIL_SECONDS, 8), *tracks.path(person)) for person in present]
        for trail in trails:
            pen.line([self._pixel(point) for point in trail], _TRAIL, 6, joint="curve")
        for trail in trails:
            pen.circle(self._pixel(trail[0]), self._world.agent_radius * self._scale, _PERSON)
        return [trail[0] for trail in trails]

    def _draw_caption(self, pen: ImageDraw.ImageDraw, look: int) -> None:
        looks, policy = self._run.looks, self._policy
        situation = Situation((), (), looks.predicted[look], outcome_values(looks.outcome[look], policy.grades))
        middle, goes = _CAPTION_HEIGHT / 2, bool(looks.go[look])
        pen.rectangle([0, 0, _WIDTH, _CAPTION_HEIGHT - 1], "white")
        pen.rounded_rectangle([12, 10, 132, _CAPTION_HEIGHT - 11], 10, _ROBOT_COLOURS[goes][0])
        pen.text((72, middle), "GO" if goes else "WAIT", "white", self._font, "mm")
        pen.text((152, middle), " ".join(policy.describe_situation(situation).split()), INK, self._font, "lm")

    def _pixel(self, point: complex) -> tuple[float, float]:
        return self._left + point.real * self._scale, self._size[1] - point.imag * self._scale


def _gif(frames: list[Image.Image]) -> bytes:
    """With one palette for all frames, so that each stores only the pixels that changed."""
    sampled = np.vstack([np.asarray(frame) for frame in frames[:: math.ceil(len(frames) / 20)]])
    palette = Image.fromarray(sampled).quantize(_PALETTE_SIZE, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    buffer = io.BytesIO()
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=round(1000 * _FRAME_SECONDS), loop=0)
    return buffer.getvalue()
