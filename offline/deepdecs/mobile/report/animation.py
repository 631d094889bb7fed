"""A short GIF of a mobile robot as it slows down, stops and goes on in a synthetic crowd."""

import dataclasses

import numpy as np

from deepdecs.mobile.policies import bundle_policy
from deepdecs.mobile.rollouts import Run, drive
from deepdecs.report.animation import FRAME_SECONDS, Animator, Frame
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.tracks import Area
from deepdecs_ros.mobile.walls import Walls
from deepdecs_ros.mobile.world import World
from deepdecs_ros.perception.outcomes import outcome_values
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.walkers import CrowdSettings, make_crowd

#: Of this many journeys, each of this many legs, one is shown.
_CANDIDATES, _LEGS_SHOWN = 60, 3
_CROWD_SECONDS = 600.0
_STOPS_WANTED, _DRIVEN_SHARE_WANTED = 3, 0.7
_MOST_FRAMES = 170
_TRAIL_SECONDS = 1.5


def animate(bundle: Bundle, *, seed: int) -> bytes:
    """All journeys take their first leg together, then their second from where and when the first ended."""
    assert bundle.world, "it is a mobile robot's"
    leg = float(np.mean(bundle.world.leg_lengths))
    world = dataclasses.replace(bundle.world, routes=(), vias=(), route_speeds=(), walls=Walls(), leg=leg)
    settings = _crowd_settings(bundle, world)
    tracks = make_crowd(settings, world.agent_radius, [seed])
    inside = Area(0.1 * settings.width, 0.1 * settings.depth, 0.9 * settings.width, 0.9 * settings.depth)
    site = Site(world, tracks, inside, np.array([[0, settings.duration / 2]]), [seed])
    legs, policy, runs = site.legs(_CANDIDATES), bundle_policy(bundle), []
    for _ in range(_LEGS_SHOWN):
        run = drive(site, legs, policy, keep_looks=True)
        runs.append(run)
        ends = legs.origins + legs.directions * run.outcomes.metres
        legs = _onward(site, legs, ends, legs.ready * world.frame_seconds + run.outcomes.seconds)
    looks = max((_looks_of(runs, number) for number in range(_CANDIDATES)), key=_interest)

    def frame_at(time: float) -> Frame:
        look = int(np.searchsorted(looks["time"], time, side="right")) - 1
        position = complex(np.interp(time, looks["time"], looks["position"]))
        at = {name: column[look].item() for name, column in looks.items()}
        ahead = world.stopping_distance * at["speed"] / world.speed  # roughly what it would need to stop in
        present = np.flatnonzero((tracks.first <= time) & (time <= tracks.last)).tolist()
        trails = [np.interp(time - np.linspace(0, _TRAIL_SECONDS, 8), *tracks.path(person)) for person in present]
        grades = zip(bundle.policy.verifiers, outcome_values(at["outcome"], bundle.policy.grades), strict=True)
        seen = [f"{bundle.policy.classes[at['predicted']]} predicted", *(one.describe(grade) for one, grade in grades)]
        caption = ", ".join(seen)
        in_contact = any(abs(trail[0] - position) < world.reach for trail in trails)
        return Frame(position, at["direction"], at["target"], ahead, at["share"], trails, caption, in_contact)

    start, end = looks["time"][0], looks["time"][-1]
    times = np.arange(start, end, max(FRAME_SECONDS, (end - start) / _MOST_FRAMES)).tolist()
    return Animator(0j, complex(settings.width, settings.depth), world.radius, world.agent_radius).gif(
        map(frame_at, times)
    )


def _onward(site: Site, legs: Legs, origins: Array, times: Array) -> Legs:
    """The legs that follow these, from where and when they ended.

    Each target is in the area, after as slight a turn to the left as will do, and of at least 60°.
    """
    turns = np.exp(1j * np.radians(np.arange(60, 420, 10)))
    targets = origins[:, None] + site.world.leg * legs.directions[:, None] * turns  # (journeys, turns)
    chosen = targets[np.arange(len(origins)), site.area.holds(targets).argmax(axis=1)]
    return Legs(np.ceil(times / site.world.frame_seconds - 1e-6).astype(np.int64), origins, chosen, legs.blocks)


def _crowd_settings(bundle: Bundle, world: World) -> CrowdSettings:
    """The study's own crowd if it is synthetic, with room for a leg in any direction and time for a journey."""
    settings = CrowdSettings(**(bundle.provenance.get("recording", {}).get("made_up") or {}))
    side = max(2 * world.leg, 12 * world.agent_radius)
    return dataclasses.replace(
        settings,
        width=max(settings.width, side),
        depth=max(settings.depth, side),
        arrivals=max(settings.arrivals, 5.0),
        duration=max(_CROWD_SECONDS, 4 * _LEGS_SHOWN * world.leg_seconds),
    )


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
    """Most of all a journey should drive rather than wait, then have stops, and then company. Contacts play no part."""
    goes = looks["share"] == 1
    stops = int((goes[:-1] & ~goes[1:]).sum())
    return min(float(goes.mean()), _DRIVEN_SHARE_WANTED), min(stops, _STOPS_WANTED), float(looks["people"].mean())
