"""What format 4 stored still opens whole, and drives."""

import json

from deepdecs import SiteResults, Verdict
from deepdecs.api.studies import load_study
from deepdecs.mobile.policies import bundle_policy
from deepdecs.mobile.rollouts import drive
from deepdecs.quantify.evidence import Evidence
from deepdecs.synthesis.results.front import Front
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.sim.site import fresh_site
from support import ROOT

STORED = ROOT / "test" / "format4"
BUNDLE = STORED / "out" / "controller.bundle"


def stored(name):
    return json.loads((STORED / "out" / f"{name}.json").read_text())


def test_the_study_the_bundle_and_the_results_open_and_belong_together():
    bundle = Bundle.load(BUNDLE)
    assert (bundle.format, bundle.to_bytes()) == (4, BUNDLE.read_bytes())
    assert bundle.world.walls and bundle.world.footprint == load_study(STORED / "study.yaml").world.settings.footprint
    assert Evidence.unpack(stored("evidence")).counts.shape == bundle.counts.shape
    assert bundle.provenance["parameters"] in Front.unpack(stored("front")).controllers
    assert (
        bundle.id == Verdict.unpack(stored("verdict")).bundle == SiteResults.unpack(stored("validation")).verdict.bundle
    )


def test_the_bundle_drives_through_its_building():
    bundle = Bundle.load(BUNDLE)
    site = fresh_site(bundle, 0)
    outcomes = drive(site, site.legs(5), bundle_policy(bundle)).outcomes
    assert not outcomes.given_up.any() and (outcomes.seconds > outcomes.seconds_alone).any()
