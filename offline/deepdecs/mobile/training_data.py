"""Labelled rows of features for the network: from the train part of the recording, and from everyday scenes."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deepdecs.mobile.ground_truth import harms_by_person, harms_by_phantom, who_is_who
from deepdecs.mobile.rollouts import Batch, Choice, LegBatch, View, batch_size
from deepdecs.mobile.sensor_models import ObjectLidar, SensorModel, solid_radius
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.blind_corners import is_phantom
from deepdecs_ros.mobile.features import FEATURES, Rows, feature_rows
from deepdecs_ros.mobile.labels import AT_FAULT
from deepdecs_ros.mobile.paths import Paths
from deepdecs_ros.mobile.primitives import BRAKING, DELAYS, FIRST_ACTIONS, PRIMITIVES, shares_of
from deepdecs_ros.mobile.tracks import Area, Tracks
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.everyday import everyday_people
from deepdecs_ros.sim.site import Site
from deepdecs_ros.workers import Cores

RECORDED_ROWS, EVERYDAY_ROWS, OBJECT_ROWS = 450_000, 500_000, 80_000
#: Rows that follow each other are nearly alike, so only this share of them is kept.
_KEPT_SHARE = 0.3
#: Someone seldom steps out. So a phantom's row on which a fast robot comes this close is labelled this many times,
#: from other moments of the recording. Of its other rows this share is kept.
_CLOSE, _PHANTOM_DRAWS, _PHANTOM_SHARE = 1.0, 2, 0.3
#: Waiting for long teaches nothing new.
_PATIENCE_SECONDS = 4.0
_EVERYDAY_CROWD = {"standing": 1.5, "queueing": 0.7, "pausing": 0.3, "strolling": 1.0, "walking": 0.3, "running": 0.15}
_EVERYDAY_SECONDS, _EVERYDAY_LEG_SECONDS = 20_000.0, 5.0
#: Everyday scenes are also seen through detectors this noisy, in case the robot's is worse than the study says.
_EVERYDAY_NOISES = (0.025, 0.045)
#: On this share of legs the robot is asked for a lower speed, and on as many for an arc of up to this curvature.
_ODD_SHARE, _LEAST_SPEED_SHARE, _SHARPEST_CURVE = 0.2, 0.05, 1.5
#: Urgency is 1 for half the time that reacting takes, and then fades by 1/e in this share of that time.
_FADING, _LEAST_REACTING_SECONDS = 0.8, 1.4
_CONTRARY_SHARE = 0.05
#: Of the recording, from which blind corners are labelled.
_MOMENTS = 100_000
#: So many moving objects pass, one in so many seconds, and this share stop. One leg in so many is driven among them.
_OBJECTS, _OBJECT_GAP, _STOPPING_SHARE, _OBJECT_LEGS = 400, 12.0, 0.3, 3
#: The least and the most: length and width in metres, and m/s. Each is there for so many metres on either side.
_OBJECT_SIZES, _OBJECT_SPEEDS, _OBJECT_METRES = ((0.7, 0.5), (2.3, 1.1)), (0.3, 1.5), 6.0
#: In radians from the leg: head on, across it, or along it.
_OBJECT_HEADINGS, _OBJECT_SPREAD = np.pi * np.array([1, 1, 0.5, -0.5, 0]), 0.3
_FEWEST_LEGS_TO_SHARE = 500
_STREAM, _OBJECT_STREAM = 5, 100


class Source(NamedTuple):
    """Legs of a site are driven until they have given so many rows."""

    site: Site
    legs: int
    rows: int
    sensor: type[SensorModel] | None = None
    hidden_traffic: int = 1  # blind corners are labelled as if they had this many times the site's


def sources_for(site: Site, legs: int, hidden_traffic: int = 1) -> list[Source]:
    """The site itself, then its robot among synthetic people, and with a lidar among moving objects too."""
    sensor = site.world.sensor
    noises = (
        [sensor.noise] if sensor.scan else sorted({sensor.noise, *np.maximum(sensor.noise, _EVERYDAY_NOISES).tolist()})
    )
    halls = [_everyday_site(site, noise, number, legs) for number, noise in enumerate(noises)]
    sources = [Source(site, legs, RECORDED_ROWS, hidden_traffic=hidden_traffic)]
    sources += [Source(hall, legs // len(halls), EVERYDAY_ROWS // len(halls)) for hall in halls]
    if sensor.scan:
        sources.append(Source(_object_site(site), max(legs // _OBJECT_LEGS, 1), OBJECT_ROWS, ObjectLidar))
    return sources


def examples_of(sources: Sequence[Source], cores: Cores) -> Iterator[tuple[Array, Array]]:
    """For each source, rows (n, features) and their labels (n,). The workers do not change them."""
    with cores.processes(sources, is_small=sources[0].legs < _FEWEST_LEGS_TO_SHARE) as pool:
        for number, source in enumerate(sources):
            parts = []
            for part in pool.map(_examples, zip(itertools.repeat(number), _batches(source)), ahead=pool.count):
                parts.append(part)
                if sum(len(labels) for _, labels in parts) >= source.rows:
                    break
            rows, labels = map(np.concatenate, zip(*parts, strict=True))
            yield rows, labels


def _everyday_site(site: Site, noise: float, number: int, legs: int) -> Site:
    """A small hall, so that most legs meet someone."""
    world, seed = site.world, [*site.seed, _STREAM, number]
    leg = world.speed * _EVERYDAY_LEG_SECONDS
    sensor = dataclasses.replace(world.sensor, noise=noise)
    world = dataclasses.replace(world, leg=leg, routes=(), vias=(), route_speeds=(), walls=Walls(), sensor=sensor)
    side, span = max(1.2 * leg, 8 * world.reach), (0.0, min(_EVERYDAY_SECONDS, _EVERYDAY_LEG_SECONDS * legs))
    area = Area(0, 0, side, side)
    return Site(world, everyday_people(_EVERYDAY_CROWD, area, span, seed), area, np.array([span]), seed)


def _object_site(site: Site) -> Site:
    """One straight leg, which wheelchairs, carts and beds cross or follow. Some stop on it for a while."""
    seed, leg = [*site.seed, _STREAM, _OBJECT_STREAM], site.world.speed * _EVERYDAY_LEG_SECONDS
    world = dataclasses.replace(site.world, leg=leg, routes=((0, 0, leg, 0),), vias=(), route_speeds=(), walls=Walls())
    random, radius = np.random.default_rng(seed), solid_radius(world)
    times, places = [], []
    for arrival in np.arange(_OBJECTS) * _OBJECT_GAP + random.uniform(0, _OBJECT_GAP, _OBJECTS):
        half = np.maximum(random.uniform(*_OBJECT_SIZES) / 2 - radius, 0.01)
        outline = Walls.of_rings([half[0] * np.array([1, 1, -1, -1]) + 1j * half[1] * np.array([1, -1, -1, 1])])
        heading = np.exp(1j * (random.choice(_OBJECT_HEADINGS) + random.normal(0, _OBJECT_SPREAD)))
        meeting = complex(random.uniform(0.3 * leg, leg + world.reach), random.normal(0, world.reach))
        passing = _OBJECT_METRES / random.uniform(*_OBJECT_SPEEDS)
        stay = random.uniform(0, _OBJECT_GAP) if random.random() < _STOPPING_SHARE else 0.0
        for offset in outline.points(0.8 * radius):
            times.append(arrival + np.array([-passing, 0, stay, stay + passing]))
            places.append(meeting + heading * (offset + _OBJECT_METRES * np.array([-1, 0, 0, 1])))
    tracks = Tracks.of(np.ravel(times), np.repeat(np.arange(len(times)), 4), np.ravel(places))
    return Site(world, tracks, Area.of(tracks), np.array([[0, _OBJECTS * _OBJECT_GAP]]), seed)


def _examples(sources: Sequence[Source], task: tuple[int, LegBatch]) -> tuple[Array, Array]:
    """Of one batch of one source. A label is the degree of harm that the row's primitive would do to its person."""
    (site, legs, _, sensor, hidden_traffic), batch = sources[task[0]], task[1]
    world = dataclasses.replace(site.world, patience=min(site.world.patience, _PATIENCE_SECONDS))
    random = np.random.default_rng([*site.seed, _STREAM, int(batch.numbers[0]) + 1])
    # Each leg's policy keeps a margin of its own, from none at all to a wide one.
    margins = np.where(random.random(legs) < _ODD_SHARE, -np.inf, random.uniform(0, 1.5, legs))
    features, labels = [np.zeros((0, len(FEATURES)), dtype=np.float32)], [np.zeros(0, dtype=np.int8)]

    frames = site.legs(_MOMENTS).ready if world.walls else np.zeros(0)

    def add(rows: Rows, kept: Array, degrees: Array, seconds: Array) -> None:
        cells = rows.people[kept], rows.primitives[kept]
        features.append(rows.features[kept])
        can_wait = (degrees[cells] == AT_FAULT) & (random.random(kept.sum()) >= _urgency(world, seconds[cells]))
        labels.append(degrees[cells] * ~can_wait)

    def decide(view: View) -> Choice:
        rows = feature_rows(world, view.people, view.arcs, view.velocity_state)
        is_hidden = is_phantom(view.people)
        is_fast = view.velocity_state.speeds[rows.scenes] > world.speed / 2
        decides = is_hidden[rows.people] & is_fast & (rows.features[:, FEATURES.index("doubt_gap")] < _CLOSE)
        shares = np.where(is_hidden[rows.people], _PHANTOM_SHARE, _KEPT_SHARE)
        harms, who = harms_by_person(view, for_training=True), who_is_who(view)
        degrees, seconds = (np.pad(values, ((0, 1), (0, 0)))[who] for values in harms)  # the last row is a ghost's
        # Where every primitive runs into someone, braking must still come out best. In a tie the quickest would win.
        degrees[(degrees == AT_FAULT).all(axis=1), BRAKING] = AT_FAULT - 1
        for draw in range(_PHANTOM_DRAWS if decides.any() else 1):
            if is_hidden.any():
                moments = random.choice(frames, (hidden_traffic, len(view.legs)))
                degrees[is_hidden] = np.max([harms_by_phantom(view, one)[is_hidden] for one in moments], axis=0)
            add(rows, decides if draw else decides | (random.random(len(shares)) < shares), degrees, seconds)
        actions = _cautious_actions(Rows(*(field[~is_hidden[rows.people]] for field in rows)), margins[view.legs])
        contrary = random.random(len(actions)) < _CONTRARY_SHARE
        return Choice(shares_of(world)[np.where(contrary, random.choice(FIRST_ACTIONS, len(actions)), actions)])

    Batch(world, site.timetable, batch, random, sensor).drive(decide, keep_looks=False, free_space=bool(world.walls))
    return np.vstack(features), np.concatenate(labels)


def _urgency(world: World, seconds: Array) -> Array:
    """The chance that running into someone this far ahead counts: the robot will look again by then, and can brake.

    Being walked into always counts, since braking later does not help against that.
    """
    reacting = max(world.stopping_seconds + world.look, _LEAST_REACTING_SECONDS)
    return np.asarray(np.minimum(np.exp((0.5 - seconds / reacting) / _FADING), 1))


def _cautious_actions(rows: Rows, margins: Array) -> Array:
    """(looks,): of the quickest primitives that keep the margins, in standard deviations, or come nearest."""
    shortfalls = np.zeros((len(margins), len(PRIMITIVES)))
    gaps = rows.features[:, FEATURES.index("doubt_gap")]
    np.maximum.at(shortfalls, (rows.scenes, rows.primitives), margins[rows.scenes] - gaps)
    return np.asarray(FIRST_ACTIONS[(shortfalls + 0.01 * DELAYS).argmin(axis=1)])


def _batches(source: Source) -> Iterator[LegBatch]:
    """The site's legs, some of them slower or bent, as a planner would ask."""
    site, count, random = source.site, source.legs, np.random.default_rng([*source.site.seed, _STREAM])
    world, legs, size = site.world, site.legs(count), max(batch_size(site) // 4, 150 if site.world.walls else 50)
    paths, speeds = legs.paths(world), legs.speeds(world)
    slower = np.where(random.random(count) < _ODD_SHARE, _LEAST_SPEED_SHARE ** random.random(count), 1)
    bends = (random.random(count) < _ODD_SHARE) * random.uniform(-1, 1, count) ** 3 * _SHARPEST_CURVE
    if not (world.vias or world.walls):
        paths = Paths.of_arcs(legs.origins, legs.directions, legs.lengths, bends)
    batch = LegBatch(np.arange(count), legs.ready, paths._replace(lengths=paths.lengths * slower), speeds * slower)
    return (batch.only(slice(first, first + size)) for first in range(0, count, size))
