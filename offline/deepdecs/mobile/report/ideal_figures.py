"""The figures of the ideal robot's validation: the controller beside simple rules, and where its contacts happened."""

import math
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from deepdecs.mobile.report.site_map import Marks, site_map, use_square_roots
from deepdecs.mobile.results import (
    ALWAYS_GO,
    CONSTANT_VELOCITY,
    SETTINGS,
    STOP_ZONE,
    Incident,
    Outcome,
    SiteResults,
)
from deepdecs.report.style import ACCENT, ALARM, COLOURS, INK, STYLE, svg
from deepdecs_ros.arrays import Array
from deepdecs_ros.mobile.world import STOPPING_SECONDS, World

_GREY, _ORANGE, _GREEN, _PINK = COLOURS[:4]
_RULE_LOOKS = {STOP_ZONE: (_ORANGE, "s"), CONSTANT_VELOCITY: (_GREEN, "^")}
_PANELS = {
    "contact": "contacts while driving, % of legs",
    "standing_contact": "while standing, %",
    "giving_up": "given up, %",
}
_INCIDENTS_IN_A_ROW = 3
_INCIDENT_METRES = 3.0  # shown on each side of a contact
#: A person who has been in the recording for less than this has only just appeared.
_SUDDEN_SECONDS = 1.5
_MOMENT_SECONDS = 0.02


def draw_site_figures(results: SiteResults, world: World) -> dict[str, str]:
    """As SVG text, by name."""
    with matplotlib.rc_context(STYLE):
        figures = {"rules": _beside_rules(results), "site": _site_map(results, world)}
        if results.incidents:
            figures["contacts"] = _incidents(results.incidents, world)
        return {name: svg(figure) for name, figure in figures.items()}


def _beside_rules(results: SiteResults) -> Figure:
    """Each of the three kinds of mishap against extra time."""
    figure = Figure(figsize=(9, 5.6))
    panels = figure.subplot_mosaic([["contact", "standing_contact"], ["contact", "giving_up"]], width_ratios=[2.3, 1])
    always_go = [one for one in results.rules if one.name == ALWAYS_GO]
    for quantity, label in _PANELS.items():
        axes, is_main = panels[quantity], quantity == "contact"
        for name, (colour, marker) in _RULE_LOOKS.items():
            outcomes = [one for one in results.rules if one.name == name]
            legend = f"{name}, by its {SETTINGS[name]} in metres"
            axes.plot(*_percentages(outcomes, quantity), marker + "-", c=colour, ms=4, lw=1, label=legend)
            if is_main:
                _label_settings(axes, outcomes, colour)
        axes.plot(*_percentages(always_go, quantity), "D", c=INK, ms=5, label=ALWAYS_GO, clip_on=False)
        if results.front:
            axes.plot(*_percentages(results.front, quantity), "o", c=ACCENT, ms=4, label="the front's controllers")
        _mark_picked(axes, results.picked, quantity)
        axes.set(xlabel="extra time, %", ylabel=label)
        use_square_roots(axes, most_ticks=7 if is_main else 4)
    figure.legend(*panels["contact"].get_legend_handles_labels(), loc="outside upper center", ncols=3, fontsize=9)
    return figure


def _label_settings(axes: Any, outcomes: list[Outcome], colour: str) -> None:
    for outcome, place in zip(outcomes, _percentages(outcomes, "contact").T, strict=True):
        axes.annotate(f"{outcome.setting:g}", place, (4, 3), textcoords="offset points", size=8, color=colour)


def _percentages(outcomes: list[Outcome], quantity: str) -> Array:
    """(2, outcomes): extra time, and the quantity. A driver that never moved has NaN for its time, and is not drawn."""
    values = 100 * np.array([[one.extra_time.value, getattr(one, quantity).value] for one in outcomes]).reshape(-1, 2)
    return np.where(np.isfinite(values), values, np.nan).T


def _mark_picked(axes: Any, picked: Outcome, quantity: str) -> None:
    axes.plot(*_percentages([picked], quantity), "o", ms=9, mfc="none", mew=2, c=ALARM, label="the picked controller")


def _site_map(results: SiteResults, world: World) -> Figure:
    marks = [
        Marks(results.standing_contacts, "o", _PINK, "contact while standing"),
        Marks(results.driving_contacts, "x", ALARM, "contact while driving"),
    ]
    return site_map(world, results.area, results.paths, marks)


def _incidents(incidents: list[Incident], world: World) -> Figure:
    rows = math.ceil(len(incidents) / _INCIDENTS_IN_A_ROW)
    figure = Figure(figsize=(9, 3.3 * rows))
    for number, incident in enumerate(incidents, 1):
        _draw_incident(figure.add_subplot(rows, _INCIDENTS_IN_A_ROW, number), incident, world)
    return figure


def _draw_incident(axes: Any, incident: Incident, world: World) -> None:
    """Everyone at the moment of the contact, with a dot for each half second that led up to it."""
    robot, touched, *others = (np.array(trace) for trace in (incident.robot, *incident.people))
    axes.plot(*np.array([robot[0, 1:], incident.target]).T, ":", c=ACCENT, lw=1)
    axes.plot(*incident.target, "*", c=ACCENT, ms=9)
    discs = [(trace, _GREY, world.agent_radius) for trace in others]
    for trace, colour, radius in (*discs, (touched, ALARM, world.agent_radius), (robot, ACCENT, world.radius)):
        if trace[0, 0] > incident.time + 1e-3:
            continue
        until = min(incident.time, trace[-1, 0])
        axes.plot(*along(trace, np.linspace(trace[0, 0], until, 60)), c=colour, lw=1)
        axes.plot(*along(trace, np.arange(until, trace[0, 0], -0.5)), ".", c=colour, ms=4)
        if colour != _GREY or until == incident.time:
            axes.add_patch(Circle(tuple(along(trace, until)), radius, fc=colour, alpha=0.6, lw=0))

    axes.set_title(f"leg {incident.leg}, at {incident.time:.1f} s\n{circumstance(incident, world)}", size=9)
    x, y = along(robot, incident.time)
    half = max(_INCIDENT_METRES, 3 * world.reach)
    axes.set(xlim=(x - half, x + half), ylim=(y - half, y + half), aspect="equal")
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.tick_params(labelsize=8)


def circumstance(incident: Incident, world: World) -> str:
    """The first that holds of the usual ways in which a contact comes about."""
    robot, touched, time = np.array(incident.robot), np.array(incident.people[0]), incident.time
    # A trace begins some seconds before the contact, or later if that is when its person appeared.
    warning = max(time - touched[0, 0], 0)
    before, now, after = along(robot, np.array([time - _MOMENT_SECONDS, time, time + _MOMENT_SECONDS])).T
    was_driving, drives_on = (math.dist(now, other) > world.speed * _MOMENT_SECONDS / 4 for other in (before, after))
    if warning < _SUDDEN_SECONDS:
        return f"the person appeared {warning:.1f} s before"
    if not was_driving and drives_on:
        return "the robot set off beside the person"
    if drives_on:
        return "the robot was driving"
    # Giving a leg up counts as moving off, though the robot's trace stays where it is.
    had_stood = math.dist(now, along(robot, time - STOPPING_SECONDS - _MOMENT_SECONDS)) == 0
    return "the robot gave up beside the person" if had_stood else "the robot had just stopped"


def along(trace: Array, times: Array | float) -> Array:
    """x and y (2, times) on a trace (samples, 3) at these times."""
    return np.array([np.interp(times, trace[:, 0], trace[:, column]) for column in (1, 2)])
