"""Crowds for tests, made without Box2D, and the outside recount of a run."""

import numpy as np

from deepdecs_ros.mobile.tracks import Tracks


def wanderers(seed, *, seconds=600.0, people=200, side=10.0):
    """People who each walk between three random places, at uneven sample times."""
    random = np.random.default_rng(seed)
    times, ids, positions = [], [], []
    for person in range(people):
        corners = random.uniform(0, side, 3) + 1j * random.uniform(0, side, 3)
        at_corner = random.uniform(0, seconds) + np.cumsum([0, *np.abs(np.diff(corners)) / random.uniform(0.7, 1.6)])
        sampled = np.sort([*at_corner, *random.uniform(at_corner[0], at_corner[-1], 30)])
        times += list(sampled)
        ids += [person] * len(sampled)
        positions += list(np.interp(sampled, at_corner, corners))
    return Tracks.of(np.array(times), np.array(ids), np.array(positions))


def paths(*people):
    """Each person is a list of (time, position)."""
    rows = [(time, number, position) for number, samples in enumerate(people) for time, position in samples]
    return Tracks.of(*map(np.array, zip(*rows, strict=True)))
