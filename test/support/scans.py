"""Scans of synthetic rooms, cast beam by beam. It shares nothing with the study's lidar."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from types import SimpleNamespace

import numpy as np

Wall = tuple[complex, complex]
SHIN = 0.055


def outline(*corners: complex) -> list[Wall]:
    return list(pairwise([*corners, corners[0]]))


ROOM = outline(-3 - 3j, 6 - 3j, 6 + 1j, 5 + 3j, -3 + 3j)


def shins(place: complex, velocity: complex, time: float) -> list[complex]:
    facing = velocity / abs(velocity) if velocity else 1
    apart = facing * (0.22 * min(abs(velocity), 1.3) * np.cos(6 * time) + 0.11j)
    return [place + apart, place - apart]


@dataclass
class MadeUpLidar:
    beams: int = 720
    degrees: float = 360
    range_max: float = 8
    noise: float = 0.01
    upside_down: bool = False

    def __post_init__(self) -> None:
        self.random = np.random.default_rng(0)

    def fields(self, place: complex, heading: float, walls: Sequence[Wall], discs: Sequence[complex]) -> dict:
        """Those of a LaserScan, less its header."""
        step = np.radians(self.degrees) / self.beams
        first = -step * self.beams / 2
        angles = (first + step * np.arange(self.beams)) * (-1 if self.upside_down else 1)
        rays, ranges = np.exp(1j * (heading + angles)), np.full(self.beams, np.inf)
        with np.errstate(all="ignore"):
            for start, end in walls:
                one, other = (start - place) / rays, (end - place) / rays
                crossing = one.real + (other - one).real * one.imag / (one - other).imag
                ranges = np.where((one.imag * other.imag <= 0) & (crossing > 0), np.fmin(ranges, crossing), ranges)
            for disc in discs:
                centre = (disc - place) / rays
                entry = centre.real - np.sqrt(SHIN**2 - centre.imag**2)
                ranges = np.where(entry > 0, np.fmin(ranges, entry), ranges)
        ranges += self.noise * self.random.normal(size=self.beams)
        ranges[ranges > self.range_max] = np.inf
        return {
            "angle_min": float(first),
            "angle_max": float(first + step * (self.beams - 1)),
            "angle_increment": float(step),
            "time_increment": 0.0,
            "scan_time": 0.1,
            "range_min": 0.05,
            "range_max": float(self.range_max),
            "ranges": ranges.astype(np.float32),
        }

    def message(self, place: complex, heading: float, walls: Sequence[Wall], discs: Sequence[complex] = ()):
        return SimpleNamespace(**self.fields(place, heading, walls, discs))
