"""One leg of the bulk engine's braking robot, among a few people who keep their velocity."""

import numpy as np

from deepdecs.mobile.rollouts import drive, ungated
from deepdecs.mobile.study import WorldConfig
from deepdecs_ros.mobile.tracks import Area, Tracks
from deepdecs_ros.sim.legs import Legs
from deepdecs_ros.sim.site import Site

ROBOT = {
    "speed": 1,
    "radius": 0.3,
    "agent_radius": 0.3,
    "leg": 4,
    "latency": 0.2,
    "acceleration": 0.5,
    "deceleration": 1,
}
WORLD = WorldConfig.model_validate({**ROBOT, "patience": 5}).settings


def one_leg(people, driver=ungated, world=WORLD, free_space=False):
    """Along x from the origin, ready at 0 s. Each person is (place at 0 s, velocity, since when)."""
    times = np.array([[since, 100] for *_, since in people], dtype=float)
    places = np.array([place + velocity * row for (place, velocity, _), row in zip(people, times, strict=True)])
    tracks = Tracks.of(times.ravel(), np.repeat(range(len(people)), 2), places.ravel())
    site = Site(world, tracks, Area(0, 0, 1, 1), np.array([[0.0, 1e-9]]), [0])
    zero = np.zeros(1, dtype=int)
    legs = site.legs(1) if world.routes else Legs(zero, zero + 0j, zero + 4 + 0j, zero)
    return drive(site, legs, driver, keep_looks=True, free_space=free_space)
