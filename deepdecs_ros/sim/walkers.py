"""A synthetic crowd, for a site that has no recording yet.

Parties of one or more people arrive at the edges at random (a Poisson process), visit a few places, pause at some, and
leave by another edge. Each party's centre follows its own plan. Its members are Box2D discs that steer for their places
around that centre, and jostle whoever is in the way. Nobody knows of the robot, so the result is a recording like any
other. No stay is longer than its plan, so once the warm-up is dropped every stretch of time is like every other.
"""

import cmath
import math
from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np
from Box2D import b2World

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.tracks import Tracks

_STEP_SECONDS = 0.1
_STEPS_PER_SAMPLE = 2
_TURNING_SECONDS = 0.5  # a party takes about this long to adopt a new velocity
_CATCH_UP_SECONDS = 0.7  # and someone who was pushed aside, to regain their place
_HURRY = 1.4  # nobody catches up at more than this many times their party's pace
_WARM_UP_STAYS = 10
LARGEST_PARTY = 4
MAX_PERSON_HOURS = 500
_MAX_FLOOR_COVERED = 0.3


@dataclass(frozen=True)
class CrowdSettings:
    """Metres and seconds. The area reaches from (0, 0) to (`width`, `depth`)."""

    width: float = 12.0
    depth: float = 10.0
    duration: float = 7200.0
    arrivals: float = 22.0  # people a minute
    speed: float = 1.2  # the mean walking pace
    speed_spread: float = 0.25  # its standard deviation between parties
    turns: float = 1.0  # the mean number of places that a party visits on its way
    pauses: float = 0.3  # the chance of pausing at such a place
    pause_time: float = 5.0  # the mean length of a pause
    groups: float = 0.25  # the share of parties that are two to four people

    @property
    def party_size(self) -> float:
        """The mean number of people who arrive together."""
        return 1 - self.groups + self.groups * (2 + LARGEST_PARTY) / 2

    @property
    def stay(self) -> float:
        """Roughly, the mean time from entering to leaving."""
        metres = (self.width + self.depth) * (0.42 + 0.28 * self.turns)
        return metres / self.speed + self.turns * self.pauses * self.pause_time

    @property
    def present(self) -> float:
        """Roughly, the mean number of people in the area (Little's law)."""
        return self.arrivals / 60 * self.stay


def make_crowd(settings: CrowdSettings, agent_radius: float, seed: list[int]) -> Tracks:
    """Everyone's path from time 0 to `settings.duration`. The same arguments give the same crowd."""
    _check_size(settings, agent_radius)
    random = np.random.default_rng(seed)
    world = b2World(gravity=(0, 0), doSleep=False)
    world.continuousPhysics = False
    seconds_between_parties = 60 * settings.party_size / settings.arrivals
    first_step = -math.ceil(_WARM_UP_STAYS * settings.stay / _STEP_SECONDS)
    next_arrival = first_step * _STEP_SECONDS + random.exponential(seconds_between_parties)
    parties: list[_Party] = []
    arrived = 0
    samples = array("d")  # time, person, x and y, end to end

    for step in range(first_step, round(settings.duration / _STEP_SECONDS) + 1):
        time = step * _STEP_SECONDS
        while next_arrival <= time:
            parties.append(_Party(world, settings, agent_radius, random, first_person=arrived))
            arrived += len(parties[-1].members)
            next_arrival += random.exponential(seconds_between_parties)
        if step >= 0 and step % _STEPS_PER_SAMPLE == 0:
            for party in parties:
                for member in party.members:
                    samples.extend((time, member.person, member.position.x, member.position.y))
        for party in parties:
            party.walk()
        parties = [party for party in parties if party.members]
        # One round of pushing apart a step, so that people who enter on top of each other part at a walking pace.
        world.Step(_STEP_SECONDS, 4, 1)

    if not samples:
        raise InputError("nobody came to the synthetic crowd; raise its `duration` or its `arrivals`")
    # To the millimetre, as a file would hold them.
    times, people, x, y = np.frombuffer(samples).reshape(-1, 4).round(3).T
    return Tracks.of(times, people, x + 1j * y)


def _check_size(settings: CrowdSettings, agent_radius: float) -> None:
    if settings.present * math.pi * agent_radius**2 > _MAX_FLOOR_COVERED * settings.width * settings.depth:
        raise InputError(
            f"the synthetic crowd would have about {settings.present:,.0f} people at once, too many to walk in "
            f"{settings.width:g} × {settings.depth:g} m; lower its `arrivals`"
        )
    person_hours = settings.present * (settings.duration + _WARM_UP_STAYS * settings.stay) / 3600
    if person_hours > MAX_PERSON_HOURS:
        raise InputError(
            f"the synthetic crowd would walk for {person_hours:,.0f} hours between them, past the limit of "
            f"{MAX_PERSON_HOURS}; lower its `duration` or its `arrivals`"
        )


class _Member:
    """One person's disc, and their `place` as seen from the party's centre."""

    def __init__(self, world: Any, person: int, centre: complex, place: complex, radius: float) -> None:
        self.person, self.place = person, place
        start = centre + place
        self.body = world.CreateDynamicBody(position=(start.real, start.imag), fixedRotation=True)
        self.body.CreateCircleFixture(radius=radius, density=1, friction=0)
        self.position = self.body.position  # a live view, and slow to fetch


class _Party:
    """People who walk together. `members` is empty once they have left."""

    def __init__(
        self, world: Any, settings: CrowdSettings, radius: float, random: np.random.Generator, first_person: int
    ) -> None:
        self._world = world
        self._centre, self._plan = _draw_plan(settings, random)
        pace = random.normal(settings.speed, settings.speed_spread)
        self._pace = min(max(pace, settings.speed / 3), settings.speed * 5 / 3)
        self._velocity = cmath.rect(self._pace, cmath.phase(self._plan[0][0] - self._centre))
        self._pause_left = 0.0

        size = int(random.integers(2, LARGEST_PARTY + 1)) if random.random() < settings.groups else 1
        # On a ring, with a little room between neighbours.
        ring = 0.0 if size == 1 else 1.2 * radius / math.sin(math.pi / size)
        abreast = cmath.phase(self._velocity) + math.pi / 2
        places = [cmath.rect(ring, abreast + math.tau * index / size) for index in range(size)]
        self.members = [
            _Member(world, first_person + index, self._centre, place, radius) for index, place in enumerate(places)
        ]

    def walk(self) -> None:
        """Set everyone's velocity for the next step, or leave at the end of the plan."""
        wanted = self._wanted_velocity()
        if not self._plan:
            for member in self.members:
                self._world.DestroyBody(member.body)
            self.members = []
            return
        self._velocity += (wanted - self._velocity) * (_STEP_SECONDS / _TURNING_SECONDS)
        for member in self.members:
            astray = self._centre + member.place - complex(member.position.x, member.position.y)
            velocity = self._velocity + astray / _CATCH_UP_SECONDS
            velocity /= max(1.0, abs(velocity) / (_HURRY * self._pace))
            member.body.linearVelocity = (velocity.real, velocity.imag)
        self._centre += self._velocity * _STEP_SECONDS

    def _wanted_velocity(self) -> complex:
        if self._pause_left > 0:
            self._pause_left -= _STEP_SECONDS
            return 0j
        goal, pause = self._plan[0]
        ahead = goal - self._centre
        if abs(ahead) > self._pace * _TURNING_SECONDS:
            return ahead * (self._pace / abs(ahead))
        self._plan.pop(0)
        self._pause_left = pause
        return self._velocity


def _draw_plan(settings: CrowdSettings, random: np.random.Generator) -> tuple[complex, list[tuple[complex, float]]]:
    """Where a party enters, and each place that it goes to with the seconds that it pauses there."""
    corners = [0j, complex(settings.width, 0), complex(settings.width, settings.depth), complex(0, settings.depth)]

    def on_edge(edge: int) -> complex:
        start, end = corners[edge % 4], corners[(edge + 1) % 4]
        return start + random.random() * (end - start)

    entrance = int(random.integers(4))
    plan = []
    for _ in range(random.poisson(settings.turns)):
        place = complex(settings.width * random.uniform(0.1, 0.9), settings.depth * random.uniform(0.1, 0.9))
        plan.append((place, random.exponential(settings.pause_time) if random.random() < settings.pauses else 0.0))
    plan.append((on_edge(entrance + int(random.integers(1, 4))), 0.0))
    return on_edge(entrance), plan
