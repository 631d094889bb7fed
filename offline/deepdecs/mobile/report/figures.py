"""The figures of a validation: the baselines, and how hard, where and when the robot touched people."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle, Wedge

from deepdecs.mobile.report.tables import Units
from deepdecs.mobile.results import PERFECT_POINT, Moment, Period, Rates, Replay, SiteResults
from deepdecs.report.figures import ACCENT, ALARM, COLOURS, INK, STYLE, svg
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, HARD_SPEED, World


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
        routes = map(world.paths.points, range(len(world.routes)))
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
    """The policies that matter crowd near zero. Unlike a logarithm, a square root spreads them out and keeps zero."""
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


_GREY, _PINK = COLOURS[0], COLOURS[3]
_SNAPSHOT_SECONDS, _SNAPSHOT_METRES = (2.0, 1.0, 0.0), 3.2


def draw_figures(results: SiteResults, world: World, units: Units) -> dict[str, str]:
    """As SVG text, by name."""
    with matplotlib.rc_context(STYLE):
        figures = {"rules": _beside_rules(results, units), "impacts": _impacts(results, units)}
        figures |= {"front": _front(results, units), "site": _contact_map(results, world)}
        if len(results.hours) > 1:
            label = "hour of the day" if results.hours_are_of_the_day else "hour since the recording began"
            figures["hours"] = _by_period(results.hours, label, units)
        if len(results.days) > 1:
            figures["days"] = _by_period(results.days, "day", units)
        figures |= {f"replay_{number}": _replay(one, world) for number, one in enumerate(results.replays, 1)}
        return {name: svg(figure) for name, figure in figures.items()}


def _front(results: SiteResults, units: Units) -> Figure:
    """For the first screen."""
    figure = Figure(figsize=(5.6, 3.1))
    axes = figure.subplots()
    _draw_policies(axes, results, units, "at_fault", "contacts at fault in 1,000 km")
    figure.legend(loc="outside right upper", fontsize=8.5, handletextpad=0.4, borderaxespad=0)
    return figure


def _beside_rules(results: SiteResults, units: Units) -> Figure:
    figure = Figure(figsize=(9, 4.8))
    first = "avoidable" if "avoidable" in results.picked.rates else "at_fault"
    panels = {first: f"{first.replace('_', '-')} contacts in 1,000 km", "any_contact": "any contacts in 1,000 km"}
    for axes, (quantity, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        _draw_policies(axes, results, units, quantity, label)
    axes.set_yscale("linear")  # contacts of any kind never come near zero
    axes.yaxis.set_major_formatter("{x:,g}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, fontsize=9)
    return figure


def _draw_policies(axes: Any, results: SiteResults, units: Units, quantity: str, label: str) -> None:
    """The driven front with the pick on it, and each baseline's curve."""

    def placed(*policies: Rates) -> Array:
        return np.array(sorted([100 * one["extra_time"], units.legs_in_1000_km * one[quantity]] for one in policies)).T

    picked = results.picked.rates
    axes.plot(*placed(picked), "o", ms=11, mfc="none", mew=2, c=ACCENT, label="this controller", zorder=4)
    if front := [one.rates for one in results.front if one.setting != PERFECT_POINT]:
        axes.plot(*placed(picked, *front), "o-", c=ACCENT, ms=4, lw=2, label="the front", zorder=3)
    for one in results.front:
        if one.setting == PERFECT_POINT:
            axes.plot(*placed(one.rates), "*", c=INK, ms=8, label="true class")
    styles = zip(itertools.cycle(COLOURS[1:]), itertools.cycle("sv^PX"))
    for rule, (colour, marker) in zip(sorted(results.rivals, key=lambda one: one.name), styles, strict=False):
        axes.plot(*placed(*(one.rates for one in rule.curve)), marker + "-", c=colour, ms=4, lw=1, label=rule.name)
    axes.plot(*placed(results.never_waiting.rates), "D", c=INK, ms=5, label="ungated", clip_on=False)
    axes.set(xlabel="extra time, %", ylabel=label)
    use_square_roots(axes, most_ticks=5)


def _impacts(results: SiteResults, units: Units) -> Figure:
    figure = Figure(figsize=(9, 3.2))
    axes, edges = figure.subplots(), np.array(results.impact_edges)
    scale = units.legs_in_1000_km / results.verdict.tally.legs
    _paired_bars(
        axes,
        (edges[:-1] + edges[1:]) / 2,
        scale * np.array([results.never_waiting.impacts, results.picked.impacts]),
        width=edges[1],
    )
    for speed, words in ((AT_FAULT_SPEED, "\N{NO-BREAK SPACE}at fault →"), (HARD_SPEED, "\N{NO-BREAK SPACE}hard →")):
        if speed < edges[-1]:
            axes.axvline(speed, c=INK, ls=":", lw=1)
            axes.text(speed, 0.98, words, transform=axes.get_xaxis_transform(), va="top", size=9)
    axes.set(xlabel="the robot's speed towards the person as the contact began, m/s", ylabel="contacts in 1,000 km")
    return figure


def _by_period(periods: list[Period], label: str, units: Units) -> Figure:
    figure = Figure(figsize=(9, 3))
    axes, places = figure.subplots(), np.arange(len(periods))
    shares = np.array([[one.at_fault_never_waiting / one.legs, one.at_fault / one.legs] for one in periods]).T
    _paired_bars(axes, places, units.legs_in_1000_km * shares, width=1.0)
    names = [one.name for one in periods]
    axes.set_xticks(places, names, rotation=90 if sum(map(len, names)) > 80 else 0)
    axes.set(xlabel=label, ylabel="contacts at fault in 1,000 km")
    return figure


def _paired_bars(axes: Any, centres: Array, heights: Array, width: float) -> None:
    """`heights` (2, bars) are the ungated robot's, and then the controller's."""
    for row, side, colour, label in zip(heights, (-1, 1), (_GREY, ACCENT), ("ungated", "this controller"), strict=True):
        axes.bar(centres + side * 0.2 * width, row, 0.4 * width, color=colour, label=label)
    axes.grid(False, axis="x")
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.figure.legend(loc="outside upper center", ncols=2)


def _contact_map(results: SiteResults, world: World) -> Figure:
    kinds = (
        (-math.inf, AT_FAULT_SPEED, "o", _PINK, "not at fault"),
        (AT_FAULT_SPEED, HARD_SPEED, "x", ALARM, "at fault"),
        (HARD_SPEED, math.inf, "s", INK, "hard"),
    )
    marks = [
        Marks([(x, y) for x, y, impact in results.contacts if low < impact <= high], *look)
        for low, high, *look in kinds
    ]
    return site_map(world, results.area, results.paths, marks)


def _replay(replay: Replay, world: World) -> Figure:
    """Three looks from above, and beside them the speed that was chosen and the one that was driven."""
    figure = Figure(figsize=(9, 2.5))
    *snapshots, timeline = figure.subplots(1, len(_SNAPSHOT_SECONDS) + 1)
    before = replay.time - np.array([moment.time for moment in replay.moments])
    for axes, seconds in zip(snapshots, _SNAPSHOT_SECONDS, strict=True):
        shown = int(np.abs(before - seconds).argmin())
        moment = replay.moments[shown]
        _draw_moment(axes, moment, replay.moments[-1].robot, world)
        action = "stop" if moment.share == 0 else "go" if moment.share == 1 else "slow"
        axes.set_title(f"{before[shown]:.1f} s before: {action}", size=9)
    shares = [moment.share for moment in replay.moments]
    timeline.fill_between([*-before, 0], 100 * np.array([*shares, shares[-1]]), step="post", color=ACCENT, alpha=0.2)
    timeline.plot(-before, [100 * moment.speed / world.speed for moment in replay.moments], c=ACCENT)
    timeline.set(xlabel="seconds to the contact", ylabel="% of full speed", ylim=(-2, 105))
    timeline.set_title("chosen (shaded), driven (line)", size=9)
    return figure


def _draw_moment(axes: Any, moment: Moment, centre: list[float], world: World) -> None:
    x, y, heading = moment.robot
    half_view = world.sensor.field_of_view / 2
    sector = (math.degrees(heading) - half_view, math.degrees(heading) + half_view)
    axes.set_facecolor("#dfe3e8")
    axes.add_patch(Wedge((x, y), world.sensor.range, *sector, fc="white", lw=0))
    people = [(place, _GREY) for place in moment.people] + ([(moment.victim, ALARM)] if moment.victim else [])
    for place, colour in people:
        axes.add_patch(Circle((place[0], place[1]), world.agent_radius, fc=colour, alpha=0.6, lw=0))
    axes.plot(*np.array(moment.seen).reshape(-1, 2).T, "+", c=INK, ms=6)
    axes.add_patch(Circle((x, y), world.radius, fc=ACCENT, lw=0))
    axes.plot([x, x + 2 * world.radius * math.cos(heading)], [y, y + 2 * world.radius * math.sin(heading)], c=ACCENT)
    half = max(_SNAPSHOT_METRES, 3 * world.reach)
    axes.set(xlim=(centre[0] - half, centre[0] + half), ylim=(centre[1] - half, centre[1] + half), aspect="equal")
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set(visible=True, color=_GREY)
