"""What the report says of a robot among people, apart from how it looks."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from deepdecs.files.spreadsheet import csv_text
from deepdecs.worlds.crowd.results import ALWAYS_GO, CONSTANT_VELOCITY, STOP_ZONE, Incident, Outcome, SiteResults
from deepdecs_ros.arrays import Array
from deepdecs_ros.robot.world import STOPPING_SECONDS, World
from deepdecs_ros.worlds.crowd.rates import Rate

_RATES = {
    "contact": "contacts while driving",
    "standing_contact": "contacts while standing",
    "giving_up": "legs given up",
    "extra_time": "extra time",
}
#: What the quantities that a crowd bundle predicts are percentages of.
UNITS = {"contact": "of legs", "extra_time": "of the time driven"}
#: What the setting of each rule is.
SETTINGS = {STOP_ZONE: "radius", CONSTANT_VELOCITY: "margin"}
#: A person who has been in the recording for less than this has only just appeared.
_SUDDEN_SECONDS = 1.5
_MOMENT_SECONDS = 0.02


def world_assumptions(world: World) -> list[str]:
    """A sentence each on the robot, the people and the sensor."""
    sensor = world.sensor
    legs = f"along {len(world.routes)} route(s)" if world.routes else f"of {world.leg:g} m, anywhere on the site"
    return [
        f"The robot has a radius of {world.radius:g} m and drives straight legs {legs}, at {world.speed:g} m/s. It "
        f"looks every {world.look:g} s, stops at once, and gives a leg up after waiting {world.patience:g} s.",
        f"People have a radius of {world.agent_radius:g} m, are as many and move as in the crowd that was measured, "
        "and do not react to the robot.",
        f"The sensor sees {sensor.range:g} m all round, {sensor.rate:g} times a second, with {sensor.noise:g} m of "
        f"noise. It misses a person in {100 * sensor.dropouts:g} % of frames, and nobody hides anybody.",
    ]


def counts_apart(outcome: Outcome) -> str:
    """Everything that was counted for one driver, as a sentence."""
    contact, standing, giving_up, extra_time = (f"{100 * getattr(outcome, name).value:.3g} %" for name in _RATES)
    time = f"took {extra_time} extra time" if math.isfinite(outcome.extra_time.value) else "never drove"
    return (
        f"The robot touched someone while driving on {contact} of legs, and was touched while standing on {standing}. "
        f"It gave up {giving_up} of legs, and {time}."
    )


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


def outcome_rows(results: SiteResults) -> list[dict[str, object]]:
    """For the page: the picked controller, the rules, and then the rest of the front."""
    baseline = next((one.contact.value for one in results.rules if one.name == ALWAYS_GO), 0.0)
    others = [one for one in results.front if one.setting != results.picked.setting]
    return [
        {
            "kind": kind,
            "driver": "the picked controller" if kind == "picked" else _describe(one),
            "rates": [_percent(getattr(one, quantity)) for quantity in _RATES],
            "of_always_go": f"{one.contact.value / baseline:.2f}" if baseline else "",
        }
        for kind, outcomes in (("picked", [results.picked]), ("rule", results.rules), ("front", others))
        for one in outcomes
    ]


def site_tables(results: SiteResults) -> Iterator[tuple[str, str]]:
    """Each CSV file's name and text. Rates are shares, not percentages."""
    header = ["driver", "setting", *(words + more for words in _RATES.values() for more in ("", ", standard error"))]
    outcomes = [dataclasses.replace(results.picked, name="picked controller"), *results.front, *results.rules]
    rows = ([one.name, one.setting, *(x for quantity in _RATES for x in getattr(one, quantity))] for one in outcomes)
    yield "drivers", csv_text(header, rows)
    places = {"driving": results.driving_contacts, "standing": results.standing_contacts}
    yield "contacts", csv_text(["while", "x", "y"], ([kind, *place] for kind in places for place in places[kind]))


def _describe(outcome: Outcome) -> str:
    if outcome.name in SETTINGS:
        return f"{outcome.name}, {SETTINGS[outcome.name]} {outcome.setting:g} m"
    return outcome.name if outcome.name == ALWAYS_GO else f"point {outcome.setting:g} of the front"


def _percent(rate: Rate) -> str:
    """To the second digit of its standard error."""
    value, error = 100 * rate.value, 100 * rate.standard_error
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.3g}" + (" ± ?" if error else "")
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
