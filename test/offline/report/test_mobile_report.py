"""The report on a robot that brakes, for a bundle that needs no training."""

import csv
import dataclasses
import io
import json
import re

import numpy as np
import pytest
import yaml
from PIL import Image, ImageSequence
from playwright.sync_api import expect

from deepdecs.mobile import comparison
from deepdecs.mobile.policies import bundle_policy
from deepdecs.mobile.report.animation import animate
from deepdecs.mobile.report.content import MobileReport, tell, verifiers_bought
from deepdecs.mobile.results import Moment, Replay, SiteResults, Standing
from deepdecs.mobile.rollouts import drive, ungated
from deepdecs.mobile.validation import validate_site
from deepdecs.report.page import Tone
from deepdecs.report.report_files import check_files
from deepdecs_ros.atomic import to_json, write_atomically
from deepdecs_ros.mobile.tracks import Area, Tracks
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.walkers import CrowdSettings, make_crowd
from deepdecs_ros.workers import Cores
from support.braking_bundle import PREDICTED, WORLD, braking_bundle
from support.browser import DESKTOP, assert_opens_plainly, figures_shown, opened

LEGS = 200
#: Few frames a leg keep the test short.
IMPATIENT = dataclasses.replace(WORLD, patience=2, sensor=dataclasses.replace(WORLD.sensor, rate=5, noise=0.0))
BUNDLE = braking_bundle(IMPATIENT, provenance={"recording": {"days": [{}, {}]}})


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    out, people = tmp_path_factory.mktemp("braking"), make_crowd(CrowdSettings(duration=600), WORLD.agent_radius, [0])
    results, drives = validate_site(BUNDLE, Site.of_whole(IMPATIENT, people, [0]), LEGS, source="hall.csv")
    write_atomically(out / "drives.csv", drives)
    write_atomically(out / "validation.json", to_json(results.pack()))
    for name, content in check_files(MobileReport(BUNDLE, stored(out)), "A hall", BUNDLE, {}).items():
        write_atomically(out / name, content)
    return out


def stored(out):
    return SiteResults.unpack(json.loads((out / "validation.json").read_text()))


def drives_in(out):
    rows = list(csv.DictReader(io.StringIO((out / "drives.csv").read_text())))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def recomputed(drives, robots, hours, shifts):
    """For each row of the first screen: the prediction with its interval, and then each of the three drivers."""
    alone = drives["never_waiting_seconds"]
    thousands_of_km, hours_driven = drives["never_waiting_metres"].sum() / 1e6, alone.sum() / 3600

    def counts(quantity, happened):
        measured = [happened(prefix).sum() for prefix in ("", "never_waiting_", "best_rule_")]
        return np.array([*(LEGS * np.array(PREDICTED[quantity])), *measured])

    at_fault = counts("at_fault", lambda driver: drives[f"{driver}impact"] > 0.1)
    lost = [
        (drives[f"{driver}seconds"] - alone).clip(0).sum() / alone.sum()
        for driver in ("", "never_waiting_", "best_rule_")
    ]
    stops = [drives[f"{one}stops"].sum() / drives[f"{one}metres"].sum() for one in ("", "never_waiting_", "best_rule_")]
    return {
        "Contacts at fault in 1,000 km": at_fault / thousands_of_km,
        "Contacts at fault in an hour of driving": at_fault / hours_driven,
        "Contacts at fault in a year of the fleet": at_fault / hours_driven * robots * hours * shifts,
        "Avoidable contacts in 1,000 km": counts("hard", lambda one: drives[f"{one}avoidable"])[3:] / thousands_of_km,
        "Hard contacts in 1,000 km": counts("hard", lambda one: drives[f"{one}impact"] > 0.5) / thousands_of_km,
        "All contacts in 1,000 km": counts("any_contact", lambda one: drives[f"{one}any_contact"]) / thousands_of_km,
        "Minutes lost in a shift": 60 * hours * np.array([*PREDICTED["extra_time"], *lost]),
        "Stops in 100 m": 100 * np.array(stops),
    }


def numbers_in(text):
    return [float(number.replace(",", "")) for number in re.findall(r"\d[\d,]*(?:\.\d+)?", text)]


def assert_shows(page, expected):
    shown = {label: numbers_in(" ".join(cells)) for label, cells in figures_shown(page).items()}
    assert list(shown) == list(expected)
    for label, values in expected.items():
        last_digit = 10 ** (np.floor(np.log10(np.maximum(values, 1e-9))) - 1)
        errors = (np.array(shown[label]) - values) / last_digit
        if len(values) > 3:  # an interval's ends are rounded outwards
            errors[1:3] += [0.5, -0.5]
        assert np.abs(errors).max() < 0.501, (label, shown[label], values)


def test_the_first_screen_is_what_drives_csv_holds_for_any_duty(out):
    drives = drives_in(out)
    expected = recomputed(drives, 1, 8, 250)
    assert 0 < drives["contact"].sum() < drives["any_contact"].sum()
    with opened(out / "report.html") as page:
        assert_opens_plainly(page)
        assert_shows(page, expected)
        at_fault, every = (figures_shown(page)[f"{kind} in 1,000 km"] for kind in ("Contacts at fault", "All contacts"))
        expect(page.locator("#verdict")).to_contain_text(f"at fault from {at_fault[2]} to {at_fault[1]} in 1,000 km")
        expect(page.locator("#verdict")).to_contain_text(f"all contacts from {every[2]} to {every[1]}")
        summary = " ".join((out / "summary.txt").read_text().split())
        assert all(" ".join([label, *cells]) in summary for label, cells in figures_shown(page).items())

        for name, value in {"robots": "37", "hours": "6.5", "shifts": "730"}.items():
            page.fill(f"#duty [name={name}]", value)
        assert_shows(page, recomputed(drives, 37, 6.5, 730))
        page.fill("#duty [name=robots]", "-3")
        assert figures_shown(page)["Contacts at fault in a year of the fleet"][1] == "?"


def test_the_first_screen_has_the_front_and_every_table_gives_the_pick_one_figure(out):
    with opened(out / "report.html") as page:
        box = page.locator("#front").bounding_box()
        assert box["y"] + box["height"] <= DESKTOP["height"]
        expect(page.locator("#front")).to_contain_text("this controller")
    results = stored(out)
    unlike = {quantity: 3 * rate for quantity, rate in results.picked.rates.items()}
    report = MobileReport(BUNDLE, dataclasses.replace(results, sampled_pick=unlike))
    first, beside_rules = report.summary().table, report.sections()[0].blocks[1]
    assert first.rows[0][2] == beside_rules.rows[0][2] and first.rows[0][4] == beside_rules.rows[1][2]


@pytest.mark.parametrize(
    ("recording", "label", "tone"),
    [({"made_up": {"arrivals": 10}}, "SYNTHETIC SITE", Tone.WEAK), ({"days": [{}]}, "ONE DAY", Tone.GOOD)],
)
def test_a_synthetic_site_or_one_day_is_labelled_and_gets_no_yearly_figure(out, monkeypatch, recording, label, tone):
    monkeypatch.setattr("deepdecs.mobile.report.content.tone_of", lambda *_: Tone.GOOD)
    results, bundle = stored(out), dataclasses.replace(BUNDLE, provenance={"recording": recording})
    beaten = [dataclasses.replace(one, standing=Standing.WORSE) for one in results.rivals]
    report = MobileReport(bundle, dataclasses.replace(results, rivals=beaten))
    files = check_files(report, "A hall", bundle, {})
    assert files["summary.txt"].startswith(label) and report.summary().tone is tone
    assert "year" not in files["summary.txt"] and "year of the fleet" not in files["report.html"]


def test_what_the_verifiers_bought_is_their_share_of_the_gap():
    volumes = {"none": 4, "a": 5, "b": 4, "a+b": 6, "perfect": 8}
    sentence = verifiers_bought({name: {"hypervolume": volume} for name, volume in volumes.items()})
    assert sentence.startswith("The verifiers close 50 %") and sentence.endswith("(each alone: a 25 %, b 0 %).")


def test_on_paper_everything_is_unfolded_and_fits(out):
    with opened(out / "report.html") as page:
        pages = re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))
        assert len(pages) >= 4
        assert page.locator("details[open]").count() == 0
        page.emulate_media(media="print")
        page.set_viewport_size({"width": 680, "height": 1000})  # A4, less its margins
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        for part in ("#assumptions", "#checksums", "#rules", "#changes", "#impacts", "#site", "#replay_1", "#nav2"):
            expect(page.locator(part)).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 680
        expect(page.locator("#assumptions tr", has_text="take no notice")).to_contain_text("Not checked")


def test_the_side_figures_agree_with_the_drives(out):
    results, drives = stored(out), drives_in(out)
    assert sum(results.picked.impacts[1:]) == sum(hour.at_fault for hour in results.hours) == drives["contact"].sum()
    assert sum(results.never_waiting.impacts[5:]) == (drives["never_waiting_impact"] > 0.5).sum()
    assert len(results.contacts) == drives["any_contact"].sum()
    worst = results.replays[0]
    assert worst.impact == pytest.approx(drives["impact"].max(), abs=1e-3)
    assert drives["impact"][worst.leg] == drives["impact"].max()
    assert 0.6 < np.linalg.norm(np.subtract(worst.moments[-1].victim, worst.moments[-1].robot[:2])) < 1.3
    assert 0 < results.sudden_share < 1
    # The best rule skips legs with nobody about, which must change nothing.
    assert results.best_rule.rates == pytest.approx(results.rivals[0].tuned.rates)
    present, slower, brakes, *_ = (change.rates for change in results.changes)
    assert len(results.changes) == 5
    assert slower["extra_time"] > present["extra_time"] + 0.15
    assert brakes != present == results.picked.rates


@pytest.mark.parametrize(
    ("standing", "begins"),
    [
        (Standing.WORSE, "This controller takes"),
        (Standing.AS_GOOD, "As far as these legs can tell, a simple rule (Nav2 stop) is as good"),
        (Standing.BETTER, "A simple rule (Nav2 stop) does better"),
    ],
)
def test_a_rule_that_is_as_good_is_named_first_and_written_out_for_nav2(out, standing, begins):
    results = stored(out)
    rivals = [
        dataclasses.replace(one, standing=standing if one.name == "Nav2 stop" else Standing.WORSE)
        for one in results.rivals
    ]
    agreeing = dataclasses.replace(results.verdict, comparisons=[])
    report = MobileReport(BUNDLE, dataclasses.replace(results, rivals=rivals, verdict=agreeing))
    assert report.summary().verdict.startswith(begins)
    written = report.files()["nav2/stop.yaml"]
    parameters = yaml.safe_load(written)["collision_monitor"]["ros__parameters"]
    assert [parameters[name]["action_type"] for name in parameters["polygons"]] == ["stop"]
    assert standing is Standing.WORSE or report.sections()[0].blocks[-1].text == written


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_a_robot_that_never_drives_in_an_empty_hall_still_gets_its_page():
    world = dataclasses.replace(IMPATIENT, routes=((0, 0, 1, 0),))
    far_off = Tracks.of(np.array([0.0, 100.0]), np.zeros(2), np.array([50 + 50j, 90 + 50j]))
    bundle = braking_bundle(world)
    bundle = dataclasses.replace(bundle, policy=dataclasses.replace(bundle.policy, table={}))
    site = Site(world, far_off, Area.of(far_off), np.array([[0.0, 50.0]]), [0])
    results = SiteResults.unpack(json.loads(to_json(validate_site(bundle, site, 5, source="empty.csv")[0].pack())))
    files = check_files(MobileReport(bundle, results), "Empty", bundle, {})
    assert "gave up 100 % of its legs" in " ".join(files["summary.txt"].split())
    assert not re.search(r"\b(nan|inf)\b", files["report.html"])


def test_a_replay_is_told_by_what_the_robot_saw_and_did():
    def moment(time, share, seen, victim):
        return Moment(time, [0, 0, 0], 1.0, share, seen, [], victim)

    late = [moment(7, 1, [], None), moment(8, 1, [[5, 5]], [2, 0]), moment(9, 0, [[1.1, 0]], [1, 0])]
    assert tell(Replay(3, 9.5, 0.62, late)) == (
        "Leg 3, at 0.62 m/s. The person had been in the recording for 1.5 s. "
        "The robot had tracked them for 0.5 s, and had held back for 0.5 s."
    )
    assert tell(Replay(3, 8.1, 1, late[1:2])).endswith("at least 0.1 s. The robot did not see them, and drove on.")


def test_the_animation_shows_the_robot_going_slowing_and_waiting():
    gif = animate(braking_bundle(IMPATIENT, margin=0.5), seed=1)
    badges = {frame.convert("RGB").getpixel((12, 16)) for frame in ImageSequence.Iterator(Image.open(io.BytesIO(gif)))}
    assert len(badges) == 3


@pytest.mark.slow
def test_a_rule_that_a_small_sample_cannot_beat_is_judged_on_every_leg(monkeypatch):
    monkeypatch.setattr(comparison, "_SAMPLE_SHARE", 0)
    monkeypatch.setattr(comparison, "_LEAST_SAMPLE", 12)
    site = Site.of_whole(IMPATIENT, make_crowd(CrowdSettings(duration=1200), WORLD.agent_radius, [0]), [0])
    run, free = (drive(site, site.legs(600), policy) for policy in (bundle_policy(BUNDLE), ungated))
    sampled = comparison.compare(BUNDLE, run, comparison.rates_of(free.block_sums()), {}, None, Cores(1)).rules
    assert {one.standing for _, one in sampled[1:]} == {Standing.AS_GOOD}
    rivals = validate_site(BUNDLE, site, 600, source="hall.csv")[0].rivals
    assert {one.standing for one in rivals[1:]} != {Standing.AS_GOOD}


@pytest.mark.slow
def test_workers_change_nothing_that_is_compared():
    site = Site.of_whole(IMPATIENT, make_crowd(CrowdSettings(duration=300), WORLD.agent_radius, [0]), [0])
    front = {7: bundle_policy(BUNDLE)}
    one, two = (validate_site(BUNDLE, site, 30, source="hall.csv", front=front, cores=Cores(n))[0] for n in (1, 2))
    assert to_json(one.pack()) == to_json(two.pack())
    assert [point.rates for point in two.front] == [two.sampled_pick]
    assert len({rival.name for rival in two.rivals}) == 5
