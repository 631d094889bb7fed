"""What the report says of the ideal robot among people."""

import dataclasses
import math

from deepdecs.io.tables import csv_text
from deepdecs.mobile.report.account import Contest, CrowdAccount
from deepdecs.mobile.report.ideal_figures import draw_site_figures
from deepdecs.mobile.report.units import MINUTES_LOST, Row
from deepdecs.mobile.results import (
    ALWAYS_GO,
    CONTROLLER_IS_BETTER,
    RULE_IS_BETTER,
    SETTINGS,
    Outcome,
    SiteResults,
)
from deepdecs.report.account import Assumption, Tone
from deepdecs.report.page_parts import Amount, Block, Bullets, Cell, PageSection, PageTable, Picture, Text

_RATES = {
    "contact": "contacts while driving",
    "standing_contact": "contacts while standing",
    "giving_up": "legs given up",
    "extra_time": "extra time",
}


class IdealAccount(CrowdAccount[SiteResults]):
    CHIEF, CHIEF_WORDS = "contact", _RATES["contact"]
    ANIMATE = "deepdecs.mobile.report.ideal_animation:animate_crowd"

    def contest(self, results: SiteResults) -> Contest:
        """The best rule has the fewest contacts for no more extra time. Chosen on these legs, it is favoured."""
        always_go = next(one for one in results.rules if one.name == ALWAYS_GO)
        rules, allowed = [one for one in results.rules if one.name in SETTINGS], results.picked.extra_time.value
        best = min(rules, key=lambda one: (max(one.extra_time.value, allowed), one.contact.value))
        # After the one on never waiting, the comparison has a sentence on each rule.
        sentences = zip(SETTINGS, results.comparison[1:], strict=False)
        unbeaten = {name: RULE_IS_BETTER in words for name, words in sentences if CONTROLLER_IS_BETTER not in words}
        return Contest(_values(results.picked), _values(always_go), _values(best), best.name, unbeaten)

    def verdict(self, tone: Tone, contest: Contest | None) -> str:
        sentence = super().verdict(tone, contest).removesuffix(".")
        found = "in trials elsewhere an ordinary one had 5 to 7 times the predicted contacts"
        return f"{sentence}; but its robot is ideal, and {found}."

    def doubts(self) -> list[str]:
        return [
            "give the study your robot's latency, braking and view, for figures that hold for it",
            *super().doubts(),
        ]

    def first_rows(self) -> list[Row]:
        return [
            *self.units.in_each("Contacts while driving", "contact"),
            self.units.by_distance("Contacts while standing", "standing_contact"),
            MINUTES_LOST,
        ]

    def chief_robot_assumption(self) -> str:
        return "The robot is ideal: it stops at once and sees all round, through people too. No real robot does."

    def robot_assumptions(self) -> list[Assumption]:
        world, sensor = self.world, self.world.sensor
        legs = f"along {len(world.routes)} route(s)" if world.routes else f"of {world.leg:g} m, anywhere on the site"
        return [
            Assumption(f"The robot has a radius of {world.radius:g} m, and stops at once."),
            Assumption(
                f"It drives straight legs {legs}, at {world.speed:g} m/s. It looks every {world.look:g} s, and gives "
                f"a leg up after waiting {world.patience:g} s.",
                "The gate slows faster commands. Slower driving and tight curves are reported.",
            ),
            Assumption(
                f"The sensor gives {sensor.rate:g} frames a second.",
                "A slow or late one is reported, and a silent one stops the robot.",
            ),
            Assumption(
                f"It sees {sensor.range:g} m all round, with {sensor.noise:g} m of noise. It misses a person in "
                f"{100 * sensor.dropouts:g} % of frames, and nobody hides anybody."
            ),
        ]

    def result_sections(self, results: SiteResults) -> list[PageSection]:
        return [
            PageSection("Beside three simple rules", _rules(results)),
            PageSection("Where contacts happened", _where(results)),
        ]

    def figures(self) -> dict[str, str]:
        return draw_site_figures(self.results, self.world) if self.results else {}

    def files(self) -> dict[str, str | bytes]:
        """Rates are shares, not percentages."""
        if not (results := self.results):
            return super().files()
        header = [
            "driver",
            "setting",
            *(words + more for words in _RATES.values() for more in ("", ", standard error")),
        ]
        outcomes = [dataclasses.replace(results.picked, name="picked controller"), *results.front, *results.rules]
        rows = (
            [one.name, one.setting, *(x for quantity in _RATES for x in getattr(one, quantity))] for one in outcomes
        )
        places = {"driving": results.driving_contacts, "standing": results.standing_contacts}
        contacts = csv_text(["while", "x", "y"], ([kind, *place] for kind in places for place in places[kind]))
        return super().files() | {"numbers/drivers.csv": csv_text(header, rows), "numbers/contacts.csv": contacts}


def _values(outcome: Outcome) -> dict[str, float]:
    return {quantity: getattr(outcome, quantity).value for quantity in _RATES}


def _rules(results: SiteResults) -> list[Block]:
    others = [one for one in results.front if one.setting != results.picked.setting]
    drivers = {"the picked controller": results.picked, **{_describe(one): one for one in (*results.rules, *others)}}
    rows: list[list[Cell]] = [
        [name, *(Amount(100 * getattr(one, quantity).value) for quantity in _RATES)] for name, one in drivers.items()
    ]
    header = ["Driver", *(f"{words.capitalize()}, %" for words in _RATES.values())]
    return [
        Text(_counts_apart(results.picked), id="counts"),
        Bullets(results.comparison, "comparison"),
        Picture(
            "rules",
            f"Every driver took the same {results.verdict.tally.legs:,} legs, with the same sensor. Nearer the bottom "
            "left is better, and the axes are on a square-root scale. The stop zone waits while anyone is within its "
            "radius. The constant-velocity rule waits while anyone, going on as they are, would soon come within its "
            "margin of a contact.",
        ),
        PageTable(header, rows, id="drivers", marked_row=0),
        Text(
            "Contacts and legs given up are percentages of legs. A "
            "contact in the first half second after a stop counts as made while driving. The prediction leaves out "
            "legs given up, and contacts while standing.",
            faint=True,
        ),
    ]


def _where(results: SiteResults) -> list[Block]:
    blocks, counts = results.verdict.tally.blocks, []
    for places, key in ((results.driving_contacts, "contacts"), (results.standing_contacts, "standing_contacts")):
        total = round(sum(blocks[key]))
        counts.append(f"{len(places):,} of {total:,}" if len(places) < total else f"{total:,}")
    site = Picture(
        "site",
        f"Where the picked controller's robot was at a leg's first contact: {counts[0]} while driving, and "
        f"{counts[1]} while standing. Legs share people, so one person may account for several.",
    )
    contacts = Picture(
        "contacts",
        f"The first {len(results.incidents)} of the contacts while driving, in metres. The robot is blue and heads for "
        "the star, and the person it touched is orange. Dots are half a second apart. The legs are numbered as in "
        "drives.csv.",
    )
    return [site, contacts] if results.incidents else [site]


def _counts_apart(outcome: Outcome) -> str:
    """Everything that was counted for one driver, as a sentence."""
    contact, standing, giving_up, extra_time = (f"{100 * getattr(outcome, name).value:.3g} %" for name in _RATES)
    time = f"took {extra_time} extra time" if math.isfinite(outcome.extra_time.value) else "never drove"
    return (
        f"The robot touched someone while driving on {contact} of legs, and was touched while standing on {standing}. "
        f"It gave up {giving_up} of legs, and {time}."
    )


def _describe(outcome: Outcome) -> str:
    if outcome.name in SETTINGS:
        return f"{outcome.name}, {SETTINGS[outcome.name]} {outcome.setting:g} m"
    return outcome.name if outcome.name == ALWAYS_GO else f"point {outcome.setting:g} of the front"
