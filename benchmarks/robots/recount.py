"""Recounts a run's contacts from the raw tracks, with no simulator.

python -m benchmarks.robots.recount TRACKS.csv DRIVES.csv REACH SPEED
"""

import argparse
import csv
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.robots import Array

STOPPING_TIME = 0.5  # a contact this soon after a stop still counts as made while driving


class Track(NamedTuple):
    times: Array
    places: Array


class Stretch(NamedTuple):
    """A row of `drives.csv`: driven without stopping."""

    ready: float
    start: float
    end: float
    origin: complex
    target: complex
    contact: bool


class Crowd:
    """From rows of `time,id,x,y`. People move straight between their samples, and exist from the first to the last."""

    def __init__(self, path: Path | str) -> None:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        table = table[np.lexsort((table[:, 0], table[:, 1]))]
        people = np.split(table, np.flatnonzero(np.diff(table[:, 1])) + 1)
        self.tracks = [Track(rows[:, 0], rows[:, 2] + 1j * rows[:, 3]) for rows in people]
        self.first, self.last = (np.array([track.times[end] for track in self.tracks]) for end in (0, -1))
        #: (2, 2): the lower and upper corner of where people walk.
        self.box = np.percentile(table[:, 2:], [1, 99], axis=0)

    def present(self, start: float, end: float) -> list[Track]:
        return [self.tracks[person] for person in np.flatnonzero((self.first <= end) & (self.last >= start))]

    def clearance(self, start: float, end: float, origin: complex, target: complex) -> float:
        """The least distance between anyone and a robot that drives straight, and then stands for the stopping time."""
        robot, least = Track(np.array([start, end, end + STOPPING_TIME]), np.array([origin, target, target])), np.inf
        for track in self.present(start, robot.times[-1]):
            low, high = max(start, track.times[0]), min(robot.times[-1], track.times[-1])
            times = np.unique(np.clip(np.r_[robot.times, track.times], low, high))
            gaps = np.interp(times, *track) - np.interp(times, *robot)
            steps = np.diff(gaps, append=gaps[-1])
            along = np.clip(-(gaps * np.conj(steps)).real / np.maximum(np.abs(steps) ** 2, 1e-18), 0, 1)
            least = min(least, np.abs(gaps + along * steps).min())
        return least


def read_legs(path: Path | str) -> list[list[Stretch]]:
    legs = defaultdict(list)
    with open(path, encoding="utf-8") as file:
        for row in csv.DictReader(file):
            ready, start, end, contact = (float(row[name]) for name in ("ready", "start", "end", "contact"))
            origin, target = (complex(float(row[f"{name}_x"]), float(row[f"{name}_y"])) for name in ("from", "to"))
            legs[row["leg"]].append(Stretch(ready, start, end, origin, target, bool(contact)))
    return [sorted(stretches, key=lambda one: one.start) for stretches in legs.values()]


def recount(crowd: Crowd, legs: list[list[Stretch]], reach: float, speed: float) -> dict[str, float]:
    """Shares of legs, and mean metres and seconds a leg. `disputed` counts legs whose own flag is off by over 3 cm."""
    total: dict[str, float] = defaultdict(float)
    for stretches in legs:
        ready, origin, target = stretches[0].ready, stretches[0].origin, stretches[-1].target
        length = abs(target - origin)
        clearance = min(crowd.clearance(one.start, one.end, one.origin, one.target) for one in stretches)
        flagged = any(one.contact for one in stretches)
        total["contact"] += clearance < reach
        total["disputed"] += flagged != (clearance < reach) and abs(clearance - reach) > 0.03
        total["too_fast"] += any(
            abs(one.target - one.origin) > 1.02 * speed * (one.end - one.start) + 0.01 for one in stretches
        )
        total["jumped"] += any(abs(after.origin - before.target) > 0.05 for before, after in pairwise(stretches))
        total["metres"] += length
        total["seconds"] += stretches[-1].end - ready
        total["always_go_contact"] += crowd.clearance(ready, ready + length / speed, origin, target) < reach
        total["always_go_seconds"] += length / speed
    return {"legs": len(legs), **{name: value / len(legs) for name, value in total.items()}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in (("tracks", str), ("drives", str), ("reach", float), ("speed", float)):
        parser.add_argument(name, type=kind)
    given = parser.parse_args()
    for name, value in recount(Crowd(given.tracks), read_legs(given.drives), given.reach, given.speed).items():
        print(f"{name:18} {value:.5g}")


if __name__ == "__main__":
    main()
