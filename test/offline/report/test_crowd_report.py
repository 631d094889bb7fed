"""The report's crowd sections, for a bundle that is the constant-velocity rule and so needs no training."""

import csv
import dataclasses
import hashlib
import io
import json
import math

import numpy as np
import pytest
from PIL import Image, ImageColor, ImageSequence
from playwright.sync_api import expect

from deepdecs.io.tables import csv_text
from deepdecs.mobile.ideal.validation import validate_site
from deepdecs.mobile.report.ideal import IdealAccount
from deepdecs.mobile.report.ideal_animation import animate_crowd
from deepdecs.mobile.report.ideal_figures import circumstance
from deepdecs.mobile.results import Incident, SiteResults
from deepdecs.report.content import Findings
from deepdecs.report.report_files import check_files, report_files
from deepdecs.report.style import ACCENT, ALARM
from deepdecs.study.loader import load_study
from deepdecs.study.sections.requirements import Pick
from deepdecs_ros.atomic import to_json, write_atomically
from deepdecs_ros.bundle.contents import Bundle, Prediction
from deepdecs_ros.mobile.area import Area
from deepdecs_ros.mobile.tracks import Tracks
from deepdecs_ros.sim.site import Site
from deepdecs_ros.sim.walkers import CrowdSettings, make_crowd
from support import CROWD_BUNDLE, ROBOT_BUNDLE, STORED, STORED_CROWD
from support.browser import assert_opens_plainly, figures_shown, opened
from support.command import deepdecs
from support.crowd_bundle import WORLD, crowd_bundle

NAME = "<img src=x onerror=alert(1)> & $day$.csv"


def predicting(contact, **fields):
    prediction = Prediction('P=? [F "contact"]', contact, contact / 2, contact * 2, contact / 4)
    return crowd_bundle(predictions={"contacts": prediction}, simulated={"contact": "contacts"}, **fields)


@pytest.fixture(scope="module")
def people():
    return make_crowd(CrowdSettings(duration=1200), WORLD.agent_radius, [0])


def rows_of(path):
    return list(csv.DictReader(io.StringIO(path.read_text())))


def test_the_page_of_a_validated_bundle_tells_what_drives_csv_holds(people, tmp_path):
    samples = np.column_stack([people.times, people.people, people.positions.real, people.positions.imag])
    (tmp_path / NAME).write_text(csv_text(["time", "id", "x", "y"], samples.tolist()))
    predicting(1e-5).save(tmp_path / "hopeful.bundle")
    out = tmp_path / "check"
    result = deepdecs("validate", tmp_path / "hopeful.bundle", "--tracks", tmp_path / NAME, "--legs", 800, "--out", out)
    assert result.code == 1, result.err

    drives = rows_of(out / "drives.csv")
    driving, standing = (
        sorted({int(row["leg"]) for row in drives if row[column] == "1"}) for column in ("contact", "standing_contact")
    )
    assert 0 < len(driving) < len(standing)
    places = [row["while"] for row in rows_of(out / "numbers" / "contacts.csv")]
    assert (places.count("driving"), places.count("standing")) == (len(driving), len(standing))
    assert float(rows_of(out / "numbers" / "drivers.csv")[0]["contacts while driving"]) == len(driving) / 800
    with opened(out / "report.html") as page:
        expect(page.locator("h1")).to_have_text(f"Validation on {NAME}")
        expect(page.locator("#summary.bad")).to_contain_text("Do not rely on")
        expect(page.locator("#verdict")).to_contain_text("5 to 7 times the predicted contacts")
        assert_opens_plainly(page)
        shown = figures_shown(page)["Contacts while driving in 1,000 km"][1]
        assert float(shown.replace(",", "")) == pytest.approx(len(driving) / (800 * WORLD.leg) * 1e6, rel=0.05)
        for name in (NAME, "hopeful.bundle"):
            expect(page.locator("#checksums")).to_contain_text(
                hashlib.sha256((tmp_path / name).read_bytes()).hexdigest()
            )
        expect(page.locator("#counts")).to_contain_text(f"while driving on {len(driving) / 8:.3g} % of legs")
        expect(page.locator("#counts")).to_contain_text(f"while standing on {len(standing) / 8:.3g} %")
        expect(page.locator("#comparison li", has_text="constant-velocity")).to_contain_text("rule is as good")
        expect(page.locator("#comparison li", has_text="stop zone")).to_contain_text("controller is better")
        expect(page.locator("#site")).to_contain_text(f"{len(driving)} while driving, and {len(standing)} while")
        for leg in driving[:6]:
            expect(page.locator("#contacts svg")).to_contain_text(f"leg {leg}, at")
        for rule in ("always go", "stop zone", "constant velocity"):
            expect(page.locator("#rules svg")).to_contain_text(rule)
            expect(page.locator("#drivers tr", has_text=rule).first).to_be_visible()


def stored_findings(bundle, validation):
    """Around the stored robot study's fronts."""
    evidence, front = (json.loads((STORED / "out" / name).read_text()) for name in ("evidence.json", "front.json"))
    setup = {"front": {**front, "method": "approximate", "gap": 0.03}, "hypervolume": 1.0, "igd": None}
    setups = {"setups": {bundle.provenance["setup"]: setup}, "reference": [0, 100], "warnings": []}
    return Findings(load_study(STORED / "study.yaml"), ["study.yaml"], bundle, evidence, setups, None, validation)


def test_a_study_report_has_the_front_the_parts_and_each_note_once(people, tmp_path):
    robot, note = Bundle.load(ROBOT_BUNDLE), "forum.csv (20 min) is too short <b>to claim</b> contact"
    parts = {"train": {"blocks": 7, "people": 1234, "seconds": 90.0}}
    recording = {"name": NAME, "seconds": 1200.0, "people": 2000, "parts": parts, "made_up": {"turns": 2}}
    wide = Prediction("P=? [F true]", 0.02, 0.001, 0.4, 0.05, groups=9)
    bundle = crowd_bundle(
        predictions=dict.fromkeys(robot.predictions, wide),
        simulated={"contact": next(iter(robot.predictions))},
        provenance={**robot.provenance, "notes": [note], "recording": recording},
    )
    always_waits = dataclasses.replace(bundle.policy, table={})
    site = Site.of_whole(dataclasses.replace(WORLD, patience=5), people, [0])
    results, _ = validate_site(bundle, site, 150, source=NAME, front={998: bundle.policy, 999: always_waits})
    results = SiteResults.unpack(json.loads(to_json(results.pack())))
    findings = stored_findings(bundle, results)
    for name, content in report_files(findings, IdealAccount(bundle, results, findings)).items():
        write_atomically(tmp_path / name, content)

    for table in (tmp_path / "numbers").glob("*.csv"):
        assert len({len(row) for row in csv.reader(io.StringIO(table.read_text()))}) == 1, table.name
    assert rows_of(tmp_path / "numbers" / "setups.csv")[0]["proven gap"] == "0.03"
    with opened(tmp_path / "report.html") as page:
        expect(page.locator("#summary.weak #notes li", has_text=note)).to_have_text([f"{note}."])
        expect(page.locator("#assumptions")).to_contain_text("at 1 m/s")
        expect(page.locator("#notes")).to_contain_text("too weak to confirm")
        expect(page.locator("#rules svg")).to_contain_text("the front's controllers")
        expect(page.locator("#drivers tr", has_text="point 999").locator("td").nth(3)).to_have_text("100")
        expect(page.locator("#parts tr", has_text="train").locator("td")).to_have_text(["train", "7", "1,234", "1.5"])
        expect(page.locator("body")).to_contain_text("proven within 3 % of the best")
        assert page.locator("img").evaluate("picture => picture.naturalWidth") == 600


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("waits", [False, True])
def test_a_run_with_nothing_to_count_still_gets_its_page(waits):
    world = dataclasses.replace(WORLD, patience=2, routes=((0, 0, 4, 0),))
    far_off = Tracks.of(np.array([0.0, 100.0]), np.zeros(2), np.array([50 + 50j, 90 + 50j]))
    bundle = predicting(0.01, world=world, margin=99 if waits else 0.3)
    site = Site(world, far_off, Area.of(far_off), np.array([[0.0, 50.0]]), [0])
    results, _ = validate_site(bundle, site, 20, source="empty.csv")
    files = check_files(IdealAccount(bundle, results), "empty", bundle, {})
    assert "figures/contacts.svg" not in files
    assert ("and never drove" if waits else "took 0\xa0% extra time") in files["report.html"]
    assert " nan" not in files["report.html"]


@pytest.mark.parametrize(
    ("time", "appears", "words"),
    [
        (11.0, 6.0, "was driving"),
        (12.3, 6.0, "had just stopped"),
        (14.0, 6.0, "set off beside"),
        (10.0, 6.0, "set off beside"),
        (15.2, 6.0, "had just stopped"),
        (16.5, 6.0, "gave up beside"),
        (11.0, 10.6, "appeared 0.4 s before"),
    ],
)
def test_a_contact_is_told_by_what_led_to_it(time, appears, words):
    robot = [[10, 0, 0], [12, 2, 0], [14, 2, 0], [15, 3, 0], [16.5, 3, 0]]
    assert words in circumstance(Incident(0, time, [3, 0], robot, [[[appears, 1, 0.5], [17, 3, 0.5]]]), WORLD)


def test_results_of_format_2_get_the_plain_opening():
    stored = json.loads((STORED_CROWD / "out" / "validation.json").read_text())
    opening = IdealAccount(Bundle.load(CROWD_BUNDLE), SiteResults.unpack(stored)).opening()
    label, _, picked, *_ = opening.table.rows[0]
    assert (label, picked.value) == (
        "Contacts while driving in 1,000 km",
        pytest.approx(sum(stored["verdict"]["tally"]["blocks"]["contacts"]) / (2000 * 3) * 1e6),
    )
    assert "its robot is ideal" in opening.verdict


def test_a_pick_by_weights_is_put_in_words():
    findings = stored_findings(Bundle.load(ROBOT_BUNDLE), None)
    safety, time = findings.bundle.predictions
    study = findings.study.model_copy(update={"pick": Pick(weights={time: 2, safety: 60})})
    assert dataclasses.replace(findings, study=study).rule() == f"the least in 2 × {time} − 60 × {safety}"


def test_the_animation_shows_the_robot_going_and_waiting():
    gif = animate_crowd(crowd_bundle(), seed=1)
    badges = {frame.convert("RGB").getpixel((12, 16)) for frame in ImageSequence.Iterator(Image.open(io.BytesIO(gif)))}
    for colour in (ACCENT, ALARM):
        assert min(math.dist(badge, ImageColor.getrgb(colour)) for badge in badges) < 12
    assert len(gif) < 500_000
