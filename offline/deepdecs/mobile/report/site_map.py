"""What the figures of both robots share: a square-root scale, and the map of a site."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from deepdecs.report.figures import ACCENT, COLOURS
from deepdecs_ros.mobile.world import World


class Marks(NamedTuple):
    places: Sequence[Sequence[float]]  # rows of x and y
    marker: str
    colour: str
    label: str


def site_map(world: World, area: Sequence[float], paths: Sequence[Any], marks: Sequence[Marks]) -> Figure:
    left, bottom, right, top = area
    width, depth = right - left, top - bottom
    figure = Figure(figsize=(9, float(np.clip(8 * (depth + 1) / (width + 1), 2.5, 6.5)) + 1))
    axes = figure.subplots()
    axes.add_collection(LineCollection(paths, colors=COLOURS[0], lw=0.6, alpha=0.45, label="some people's paths"))
    if world.routes:
        routes = map(world.courses.points, range(len(world.routes)))
        lines = [np.column_stack([points.real, points.imag]) for points in routes]
        axes.add_collection(LineCollection(lines, colors=ACCENT, lw=1.5, label="routes"))
    else:
        box = Rectangle((left, bottom), width, depth, fill=False, ec=ACCENT, ls="--", label="where legs lie")
        axes.add_patch(box)
    for places, marker, colour, label in marks:
        size = 6 if len(places) < 200 else 4
        axes.plot(*np.array(places).reshape(-1, 2).T, marker, c=colour, mfc="none", ms=size, mew=size / 5, label=label)
    axes.set(xlabel="x, m", ylabel="y, m", aspect="equal")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.grid(False)
    figure.legend(loc="outside upper center", ncols=2 + len(marks), fontsize=9)
    return figure


def use_square_roots(axes: Any, most_ticks: int) -> None:
    """The drivers that matter crowd near zero. Unlike a logarithm, a square root spreads them out and keeps zero."""
    root_and_square = (lambda value: np.sign(value) * np.sqrt(np.abs(value)), lambda root: root * np.abs(root))
    right, top = (1.15 * largest if 0 < largest < math.inf else 1.0 for largest in axes.dataLim.max)
    axes.set_xscale("function", functions=root_and_square)
    axes.set_yscale("function", functions=root_and_square)
    for axis, end in ((axes.xaxis, right), (axes.yaxis, top)):
        ticks = _root_ticks(end, most_ticks)
        axis.set_ticks(ticks, [f"{tick:,g}" for tick in ticks])
    axes.set(xlim=(-right / 2000, right), ylim=(-top / 2000, top))


def _root_ticks(end: float, most: int) -> list[float]:
    """Zero, and round numbers up to `end` whose square roots lie well apart."""
    decades = 10.0 ** (np.arange(-3, 1) + math.floor(math.log10(end)))
    least_gap, ticks = math.sqrt(end) / (1.5 * most), [0.0]
    for tick in np.outer(decades, [1, 2, 5]).ravel():
        if tick <= end and math.sqrt(tick) - math.sqrt(ticks[-1]) > least_gap:
            ticks.append(tick)
    return ticks
