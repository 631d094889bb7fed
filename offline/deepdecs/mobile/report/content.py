"""What the report says of a mobile robot."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from deepdecs.io.tables import csv_text
from deepdecs.mobile.baselines import nav2_parameters
from deepdecs.mobile.report.figures import draw_figures
from deepdecs.mobile.report.tables import MINUTES_LOST, Row, Units, recording_blocks, scope_of
from deepdecs.mobile.results import PERFECT_POINT, REPORTED, Baseline, Rates, Replay, SiteResults, Standing
from deepdecs.pipeline.measured_model import PERFECT
from deepdecs.report.content import Findings
from deepdecs.report.page import (
    UP,
    Amount,
    ApplicationReport,
    Assumption,
    Block,
    Bullets,
    Cell,
    Code,
    PageSection,
    PageTable,
    Picture,
    Summary,
    Text,
    Tone,
    nodes_check,
    percent,
    rounded,
    tone_of,
    verdict_table,
    verdicts_csv,
)
from deepdecs.study.sections import Duty
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.installation import optional_imports
from deepdecs_ros.mobile.world import AT_FAULT_SPEED, HARD_SPEED
from deepdecs_ros.sim.rates import ROLLOUTS_ONLY
from deepdecs_ros.sim.site_verdict import block_sums_of
from deepdecs_ros.sim.verdict import CANNOT_TELL

#: The quantity that the verdict is about, and what it counts.
_CHIEF, _CHIEF_WORDS = "at_fault", "contacts at fault"
_CONTACTS = {
    "at_fault": "Contacts at fault",
    "avoidable": "Avoidable contacts",
    "hard": "Hard contacts",
    "any_contact": "All contacts",
}
_STOPS, _EXTRA_TIME = Row("Stops in 100 m", "stops"), Row("Extra time, %", "extra_time", 100)
_DEFINITIONS = (
    f"At fault: the robot moved towards the person at over {AT_FAULT_SPEED:g} m/s. Hard: at over {HARD_SPEED:g} m/s. "
    "Avoidable: at fault, with someone who had been in the recording for long enough to stop for."
)
#: Someone whom the robot took to be within this many metres of their place was seen.
_SEEN_WITHIN = 0.5
_FEW_GIVEN_UP = 0.005
_LEAST_SENSOR_NOISE = 0.005  # metres


class Contest(NamedTuple):
    """Rates by quantity, of three policies on the same legs."""

    picked: Mapping[str, float]
    ungated: Mapping[str, float]
    rule: Mapping[str, float]
    rule_name: str
    #: The rules that the controller does not beat, by name, and whether each is even better.
    unbeaten: Mapping[str, bool]


class MobileReport(ApplicationReport):
    """`results` are None before a validation, and `findings` when a bundle is validated without its study."""

    def __init__(self, bundle: Bundle, results: SiteResults | None, findings: Findings | None = None) -> None:
        assert bundle.world, "only a crowd bundle can drive among people"
        self.bundle, self.world, self.results, self.findings = bundle, bundle.world, results, findings
        self.recording = bundle.provenance.get("recording", {})
        self.scope = scope_of(self.recording)
        of_rollouts = {name: bundle.predictions[name] for name in ROLLOUTS_ONLY if name in bundle.predictions}
        self.predictions = bundle.simulated_predictions | of_rollouts

    @functools.cached_property
    def units(self) -> Units:
        if self.results:
            return Units(self.results.leg_metres, self.results.leg_seconds)
        world, units = self.world, Units.of(self.world)
        setting_off = world.latency + world.speed / (2 * (world.acceleration or math.inf))
        return units._replace(leg_seconds=units.leg_seconds + setting_off)

    def summary(self) -> Summary:
        results, findings, caveats = self.results, self.findings, self.caveats()
        contest = self.contest(results) if results else None
        tone = tone_of([results.verdict if results else None, findings.verdict if findings else None], caveats)
        if tone is Tone.GOOD and (self.recording.get("made_up") or (contest and contest.unbeaten)):
            tone = Tone.WEAK
        table = self.table(self.first_rows(), contest, "figures")
        chief = [self.chief_robot_assumption(), *(one.text for one in self._people_assumptions()[:2])]
        duty = findings.study.duty if findings else Duty()
        picture = Picture("front", "As driven. Nearer the bottom left is better.") if results else None
        verdict = self.verdict(tone, contest)
        return Summary(tone, verdict, table, self.footnote(), chief, caveats, duty, self.scope, picture)

    def verdict(self, tone: Tone, contest: Contest | None) -> str:
        if contest is None:
            predicted = self.units.by_distance("", _CHIEF).predicted(self.predictions)
            claim = "This controller has not been validated"
            if not isinstance(predicted, str):
                claim += f": it is predicted to have {predicted.describe()} {_CHIEF_WORDS} in 1,000 km"
            return f"{claim}{', and the simulation DISAGREED' if tone is Tone.BAD else ''}."
        gain = self._gain(contest)
        if tone is Tone.BAD:
            unbeaten = f", and does not beat a simple rule ({', '.join(contest.unbeaten)})" if contest.unbeaten else ""
            return f"Do not rely on the prediction, which a check DISAGREED with: this controller {gain}{unbeaten}."
        if not contest.ungated[_CHIEF]:
            return f"These legs cannot show a gain, as the ungated robot has no {_CHIEF_WORDS}; this controller {gain}."
        if better := [name for name, is_better in contest.unbeaten.items() if is_better]:
            return f"A simple rule ({', '.join(better)}) does better here than this controller, which {gain}."
        if contest.unbeaten:
            names = ", ".join(contest.unbeaten)
            return (
                f"As far as these legs can tell, a simple rule ({names}) is as good as this controller, which {gain}."
            )
        return f"This controller {gain}, and beats each simple rule that was given that time."

    def _gain(self, contest: Contest) -> str:
        picked = contest.picked

        def change(quantity: str, words: str) -> str:
            ours, theirs = (self.units.legs_in_1000_km * one[quantity] for one in (picked, contest.ungated))
            return f"{words} from {rounded(theirs)} to {rounded(ours)}"

        if not math.isfinite(picked["extra_time"]):
            return "never drove"
        changes = [f"{change(_CHIEF, _CHIEF_WORDS)} in 1,000 km"]
        changes.append(change("any_contact", "all contacts"))
        return f"takes {' and '.join(changes)}, for {rounded(100 * picked['extra_time'])} % more time"

    def table(self, rows: list[Row], contest: Contest | None, name: str) -> PageTable:
        header = ["", f"Predicted ({100 * self.bundle.confidence:g} % interval)"]
        cells = [[row.label, row.predicted(self.predictions)] for row in rows]
        if contest is None:
            return PageTable(header, [line for line in cells if not isinstance(line[1], str)], id=name)
        header += ["This controller", "Ungated", f"Best rule: {contest.rule_name}"]
        for row, line in zip(rows, cells, strict=True):
            line += [row.measured(rates) for rates in (contest.picked, contest.ungated, contest.rule)]
        return PageTable(header, cells, id=name, marked_column=2)

    def footnote(self) -> str:
        hours = "Hours are those that the work takes without waiting, and a leg counts at most once."
        if not self.results:
            return f"{_DEFINITIONS} {hours}"
        legs = self.results.verdict.tally.legs
        kilometres = rounded(legs * self.units.leg_metres / 1000)
        measured = f"The last three columns were measured on the same {legs:,} legs ({kilometres} km)"
        return f"{_DEFINITIONS} {measured} of {self.results.source}. {hours}"

    def caveats(self) -> list[str]:
        """A recording that is too short, contexts with few samples, or a weak check."""
        found: list[str] = []
        if self.results:
            verdict = self.results.verdict
            # A leg that is given up ends early, and so flatters every figure.
            if (share := block_sums_of(verdict.tally).giving_up.value) >= _FEW_GIVEN_UP:
                found.append(f"the robot gave up {percent(share)} % of its legs, and the figures count them as driven")
            if verdict.conclusion == CANNOT_TELL:
                # A verdict of an earlier release does not keep its resolution.
                weak = [one for one in verdict.comparisons if one.conclusion == CANNOT_TELL]
                errors = [f"{one.short_name} {rounded(one.resolution, UP)} times off" for one in weak]
                passed = f": it would pass {', or '.join(errors)}" if errors else ""
                found.append(f"the validation is too weak to confirm the prediction{passed}")
            found += [*filter(None, [verdict.which_failed]), *verdict.caveats]
        found += self.bundle.provenance.get("notes", [])
        said = set(self.bundle.policy.caveats)  # among the assumptions
        return [note for note in dict.fromkeys(found) if note not in said]

    def assumptions(self) -> list[Assumption]:
        of_the_study = self.findings.assumptions() if self.findings else []
        return [*self.robot_assumptions(), *self._people_assumptions(), *of_the_study]

    def _people_assumptions(self) -> list[Assumption]:
        crowd = self.recording.get("name", "the crowd that was measured")
        days = "" if self.scope else f" The intervals cover a new day like one of its {len(self.recording['days'])}."
        return [
            Assumption(
                f"People are as many, and walk in the same way, as in {crowd}.{days}",
                "A denser crowd is reported. The guarantee monitor warns once contacts or waits are provably past "
                "the prediction.",
            ),
            Assumption(
                "People take no notice of the robot. Real ones mostly step aside, so these contacts are not a "
                "forecast of injuries."
            ),
            Assumption(
                f"A person is a disc with a radius of {self.world.agent_radius:g} m, and nothing else is about."
            ),
        ]

    def sections(self) -> list[PageSection]:
        results, findings = self.results, self.findings
        checks: list[Block] = [verdict_table(results.verdict, f"In bulk, on {results.source}")] if results else []
        if results and results.verdict.scaled:
            scaled = dataclasses.replace(results.verdict, comparisons=results.verdict.scaled, unpredicted={})
            checks.append(
                verdict_table(scaled, f"As scaled to its traffic, {scaled.traffic:.2g} times the prediction's")
            )
        checks += [nodes_check(findings.verdict)] if findings else []
        sections = [
            *(self.result_sections(results) if results else []),
            PageSection("Predicted against observed", checks),
        ]
        if self.recording.get("parts"):
            rates = [self.units.by_distance(_CHIEF_WORDS.capitalize(), _CHIEF), MINUTES_LOST]
            sections.append(PageSection("The recording", recording_blocks(self.recording, rates)))
        return sections

    def animation(self) -> bytes | None:
        """Only of a synthetic crowd, which needs Box2D: so it is imported only now."""
        if not (self.findings and self.results and self.recording.get("made_up")):
            return None
        with optional_imports():
            from deepdecs.mobile.report.animation import animate
        return animate(self.bundle, seed=self.findings.study.seed)

    def contest(self, results: SiteResults) -> Contest:
        picked, ungated, rule = (one.rates for one in (results.picked, results.never_waiting, results.best_rule))
        unbeaten = {
            one.name: one.standing is Standing.BETTER for one in results.rivals if one.standing != Standing.WORSE
        }
        return Contest(picked, ungated, rule, results.rivals[0].name, unbeaten)

    def first_rows(self) -> list[Row]:
        chief = self.units.in_each(_CONTACTS[_CHIEF], _CHIEF, yearly=not self.scope)
        by_distance = [self.units.by_distance(words, one) for one, words in self._contacts.items() if one != _CHIEF]
        return [*chief, *by_distance, MINUTES_LOST, _STOPS]

    @property
    def _contacts(self) -> dict[str, str]:
        """Those of which there are figures."""
        known = self.results.picked.rates if self.results else self.predictions
        return {quantity: words for quantity, words in _CONTACTS.items() if quantity in known}

    def chief_robot_assumption(self) -> str:
        return f"The robot drives at {self.world.speed:g} m/s, {self._braking()}, and {self._view()}."

    def _braking(self) -> str:
        world = self.world
        brakes = f"brakes at {world.deceleration:g} m/s²" if world.deceleration else "stops dead"
        return brakes + (f" after {world.latency:g} s" if world.latency else "")

    def _view(self) -> str:
        sensor = self.world.sensor
        return f"sees {sensor.range:g} m " + (
            f"over {sensor.field_of_view:g}°" if sensor.field_of_view < 360 else "all round"
        )

    def robot_assumptions(self) -> list[Assumption]:
        world, sensor = self.world, self.world.sensor
        legs = f"along {len(world.routes)} route(s)" if world.routes else f"of {world.leg:g} m, anywhere on the site"
        speeding_up = f"at {world.acceleration:g} m/s²" if world.acceleration else "at once"
        hiding = "People hide each other" if sensor.occlusion or sensor.scan else "Nobody hides anybody"
        shape = "the study's polygon" if world.footprint else f"a disc with a radius of {world.radius:g} m"
        spells = f", in spells of {sensor.dropout_time:g} s" if sensor.dropouts and sensor.dropout_time else ""
        return [
            Assumption(f"The robot is {shape}."),
            Assumption(
                f"It drives legs {legs}, from rest and at up to {world.speed:g} m/s, and speeds up {speeding_up}.",
                "The gate slows faster commands and ramps its own. Other speeds and tighter curves are reported.",
            ),
            Assumption(
                f"It {self._braking()}.",
                "The features node compares odometry with the gate's output, and warns of worse.",
            ),
            Assumption(
                f"It looks every {world.look:g} s, and its sensor gives {sensor.rate:g} frames a second.",
                "A slow or late sensor is reported, and a silent one stops the robot.",
            ),
            Assumption(
                f"The sensor {self._view()}.",
                "The features node warns if people are seen in a narrower sector. The range is not checked.",
            ),
            Assumption(
                f"It has {sensor.noise:g} m of noise, and misses a person in {100 * sensor.dropouts:g} % of "
                f"frames{spells}. {hiding}."
            ),
            Assumption(
                f"A leg is given up after waiting {world.patience:g} s.",
                "The gate warns after that long. It never lets the robot through by itself.",
            ),
        ]

    def result_sections(self, results: SiteResults) -> list[PageSection]:
        return [
            PageSection(
                "Against what you have: Nav2's collision monitor, and other rules", self._against_rules(results)
            ),
            *([PageSection("What the verifiers bought", self._verifiers(results))] if results.front else []),
            PageSection("What to change", self._what_to_change(results)),
            PageSection("How hard, where and when", self._how_hard_where_when(results)),
            *([PageSection("The worst contacts, replayed", self._replays(results))] if results.replays else []),
            PageSection("Every figure in your units, with its interval", self._every_figure(results)),
        ]

    @property
    def _by_distance(self) -> list[Row]:
        return [
            *(self.units.by_distance(words, quantity) for quantity, words in self._contacts.items()),
            _EXTRA_TIME,
            _STOPS,
        ]

    def _cells(self, rates: Rates) -> list[Cell]:
        return [row.measured(rates) for row in self._by_distance]

    def _against_rules(self, results: SiteResults) -> list[Block]:
        best, *others = results.rivals
        rows: list[list[Cell]] = [["this controller", "", *self._cells(results.picked.rates)]]
        rows += [[best.name, best.standing.value, *self._cells(results.best_rule.rates)]]
        rows += [[one.name, one.standing.value, *self._cells(one.tuned.rates)] for one in others]
        caption = f"The first two rows are on all legs, and the others on {_sample_of(results.sampled_legs, results)}"
        header = ["Policy", "The rule is", *(row.label for row in self._by_distance)]
        blocks: list[Block] = [
            Text(
                f"Each rule was tuned to take as nearly as it can this controller's time, on {results.tuned_on}. "
                "It has the same robot and field of view. The Nav2 rules are our model of its collision monitor, "
                "and not Nav2 itself."
            ),
            PageTable(header, rows, caption, "baselines", word_columns=2, marked_row=0),
            Text(
                "A rule is worse if it has clearly more contacts at fault or in all, and not clearly fewer of "
                "the other; and better the other way round. Clearly means at 95 % confidence, over blocks of time, "
                "allowing for any difference in time. No rule comes with a "
                "prediction.",
                faint=True,
            ),
            Picture(
                "rules",
                "Each curve is one rule, from a bold setting to a careful one. Nearer the bottom left is better. Time "
                "and the left panel's contacts are on a square-root scale.",
            ),
            Bullets([f"{one.name}: {one.description[0].lower()}{one.description[1:]}" for one in results.rivals]),
        ]
        if monitor := _best_for_nav2(results):
            words = (
                f"The best that Nav2's collision monitor can do of these is “{monitor.name}”, with the parameters "
                "below. Try them first: whatever else the lidar sees sets a zone off too."
            )
            blocks += [Text(words), Code(nav2_parameters(monitor.nav2_polygons), "nav2")]
        return blocks

    def _verifiers(self, results: SiteResults) -> list[Block]:
        findings = self.findings
        blocks: list[Block] = [Text(verifiers_bought(findings.comparison["setups"]), id="bought")] if findings else []
        for entry in findings.evidence["settings"] if findings else []:
            if entry["kind"] == "position_gloro":
                millimetres = " and ".join(rounded(1000 * metres) for metres in entry["thresholds"])
                words = (
                    f"“{entry['name']}” grades whether the class is certain to survive an error of {millimetres} mm in "
                    "each person's position, as that moves the distances among the features."
                )
                is_tiny = max(entry["thresholds"]) < _LEAST_SENSOR_NOISE
                ending = " That is below any sensor's noise: it ranks looks, and is no guarantee against noise."
                blocks.append(Text(words + ending * is_tiny))
        rates = {int(one.setting): one.rates for one in results.front}
        rates[self.bundle.provenance.get("point", -1)] = results.picked.rates
        rows: list[list[Cell]] = [
            ["acting on the true class" if point == PERFECT_POINT else f"point {point}", *self._cells(rates[point])]
            for point in sorted(rates)
        ]
        caption = (
            f"The front as driven: the pick on all legs, and others on {_sample_of(results.sampled_legs, results)}"
        )
        header, picked = ["Policy", *(row.label for row in self._by_distance)], self.bundle.provenance.get("point", -1)
        return [*blocks, PageTable(header, rows, caption, "driven-front", marked_row=sorted(rates).index(picked))]

    def _what_to_change(self, results: SiteResults) -> list[Block]:
        present, *others = results.changes
        rows: list[list[Cell]] = []
        for one in others:
            fewer = one.rates["at_fault"] < present.rates["at_fault"]
            effect = ("fewer" if fewer else "more") if one.is_clear else "cannot tell"
            differences = {quantity: rate - present.rates[quantity] for quantity, rate in one.rates.items()}
            signed = (row.factor * differences[row.quantity] for row in self._by_distance)
            rows.append([one.words, effect, *("+" * (value > 0) + rounded(value) for value in signed)])
        header = ["Robot", "At fault", *(row.label for row in self._by_distance)]
        caption = f"Differences from the present robot, on {_sample_of(results.legs_for_changes, results)}"
        return [
            PageTable(header, rows, caption, "changes", word_columns=2),
            Text(
                "These are estimates, and no predictions: the controller is this one, which was not made for the other "
                "robots. Extra time is over the present robot's when ungated. Run a study of the robot that you "
                "choose.",
                faint=True,
            ),
        ]

    def _how_hard_where_when(self, results: SiteResults) -> list[Block]:
        total, shown = sum(results.picked.impacts), len(results.contacts)
        counted = f"{shown:,} of {total:,}" if shown < total else f"all {total:,}"
        blocks: list[Block] = [
            Picture(
                "impacts",
                "Each leg's hardest contact. In the first band the robot stood, or was met from beside or behind.",
            ),
            Picture(
                "site",
                f"Where the robot was, for {counted} legs with a contact under this controller. Legs share people, so "
                "one person may account for several.",
            ),
        ]
        if len(results.hours) > 1:
            unknown = "" if results.hours_are_of_the_day else " The recording does not tell the time of day."
            blocks.append(Picture("hours", f"By the hour in which a leg began, for the hours with any legs.{unknown}"))
        else:
            blocks.append(Text("All of these legs lie within one hour, so hours cannot be compared."))
        if len(results.days) > 1:
            return [*blocks, Picture("days", "By the day on which a leg began.")]
        return [*blocks, Text("They lie within one day, so they cannot show how days differ.")]

    def _replays(self, results: SiteResults) -> list[Block]:
        legend = Text(
            "The hardest contacts, each with another person, driven once more; a noisy sensor errs anew. The robot is "
            "blue, the person it touched orange, and others grey. A cross is where the robot took someone to be, and "
            "the shaded floor is out of its view. Legs are numbered as in drives.csv."
        )
        sudden = Text(
            f"{percent(results.sudden_share)} % of the contacts at fault were with people who entered the recording "
            "too late for the robot to stop from full speed. Only the hardest of those is replayed. If that share is "
            "large, record a wider area than the robot drives in, or keep its routes away from doors."
        )
        return [
            *([sudden] if results.sudden_share else []),
            legend,
            *(Picture(f"replay_{n}", tell(one)) for n, one in enumerate(results.replays, 1)),
        ]

    def _every_figure(self, results: SiteResults) -> list[Block]:
        in_each = functools.partial(self.units.in_each, yearly=not self.scope)
        rows = [row for quantity, words in self._contacts.items() for row in in_each(words, quantity)]
        cells: list[list[Cell]] = []
        for row in [*rows, _EXTRA_TIME, MINUTES_LOST, _STOPS]:
            policies = (results.picked, results.never_waiting, results.best_rule)
            measured = [row.with_interval(one.rates[row.quantity], *one.intervals[row.quantity]) for one in policies]
            if row.quantity not in _CONTACTS:  # the ungated robot neither loses time nor stops
                measured[1] = Amount(0.0)
            cells.append([row.label, row.predicted(self.predictions), *measured])
        header = ["", "Predicted", "This controller", "Ungated", f"Best rule: {results.rivals[0].name}"]
        caption = f"With {100 * self.bundle.confidence:g} % intervals, for the duty above"
        return [PageTable(header, cells, caption, "every-figure", marked_column=2)]

    def figures(self) -> dict[str, str]:
        return draw_figures(self.results, self.world, self.units) if self.results else {}

    def files(self) -> dict[str, str | bytes]:
        results, point = self.results, self.bundle.provenance.get("point", 0)
        files: dict[str, str | bytes] = {
            "numbers/validation.csv": verdicts_csv([(point, results.verdict)] if results else [])
        }
        if not results:
            return files
        legs, best = results.verdict.tally.legs, results.rivals[0]
        policies: list[tuple[str, float | str, int, Rates]] = [
            ("picked controller", self.bundle.provenance.get("point", ""), legs, results.picked.rates),
            ("never waiting", "", legs, results.never_waiting.rates),
            (best.name, best.tuned.setting, legs, results.best_rule.rates),
            *(
                ("controller" if one.setting else "true class", one.setting, results.sampled_legs, one.rates)
                for one in results.front
            ),
            *((r.name, one.setting, results.sampled_legs, one.rates) for r in results.rivals for one in r.curve),
            *((one.words, "", results.legs_for_changes, one.rates) for one in results.changes),
        ]
        rows = ([*named, *(rates.get(quantity, "") for quantity in REPORTED)] for *named, rates in policies)
        files |= {
            "numbers/drivers.csv": csv_text(["driver", "setting", "legs", *REPORTED], rows),
            "numbers/contacts.csv": csv_text(["x", "y", "impact"], results.contacts),
        }
        for rule in results.rivals:
            if rule.nav2_polygons:
                files[f"nav2/{rule.name.lower().removeprefix('nav2 ').replace(' ', '_')}.yaml"] = nav2_parameters(
                    rule.nav2_polygons
                )
        return files


def _sample_of(sampled: int, results: SiteResults) -> str:
    legs = results.verdict.tally.legs
    return f"the same {legs:,} legs" if sampled == legs else f"a weighted sample of {sampled:,} of the {legs:,} legs"


def verifiers_bought(setups: Mapping[str, Any]) -> str:
    """One sentence, from the content of setups.json. Its last setup before `perfect` has all the verifiers."""
    volumes = {name: one["hypervolume"] if one else 0.0 for name, one in setups.items()}
    perfect, none = volumes.pop(PERFECT), volumes.pop("none")
    if not volumes:
        return "This study has no verifier."
    if perfect <= none:
        return "Perfect perception gives no better front here, so there is no gap for the verifiers to close."
    shares = {name: (volume - none) / (perfect - none) for name, volume in volumes.items()}
    *smaller, every = shares
    alone = ", ".join(f"{name} {percent(max(shares[name], 0))} %" for name in smaller if "+" not in name)
    return (
        f"The verifiers close {percent(max(shares[every], 0))} % of the gap in hypervolume between the model's fronts "
        f"with no verifier and with perfect perception{f' (each alone: {alone})' if alone else ''}."
    )


def _best_for_nav2(results: SiteResults) -> Baseline | None:
    """The best of those that the controller does not beat, or else of all."""
    possible = [one for one in results.rivals if one.nav2_polygons]
    return min(possible, key=lambda one: one.standing is Standing.WORSE, default=None)


def tell(replay: Replay) -> str:
    """What led to a contact: since when the person was there, was seen, and the robot held back."""

    def since(holds: list[bool]) -> str:
        """For how long before the contact something held without a break."""
        if not holds[-1]:
            return ""
        first = len(holds) - holds[::-1].index(False) if False in holds else 0
        return f"{'at least ' * (first == 0)}{replay.time - replay.moments[first].time:.1f} s"

    moments = replay.moments
    there = since([one.victim is not None for one in moments])
    seen = since(
        [any(one.victim and math.dist(one.victim, place) < _SEEN_WITHIN for place in one.seen) for one in moments]
    )
    held_back = since([one.share < 1 for one in moments])
    sentences = [
        f"Leg {replay.leg}, at {rounded(replay.impact)} m/s.",
        f"The person had been in the recording for {there}." if there else "The person appeared after the last look.",
        f"The robot had tracked them for {seen}," if seen else "The robot did not see them,",
        f"and had held back for {held_back}." if held_back else "and drove on.",
    ]
    return " ".join(sentences)
