import dataclasses

import numpy as np
import pytest

from deepdecs.api.studies import load_study
from deepdecs.mobile.counting import AHEAD, BESIDE, standing_looks, tally_of, with_ground_truth
from deepdecs.mobile.policies import perceive
from deepdecs.mobile.rollouts import Choice
from deepdecs_ros.mobile.perceiver import PrimitivePerceiver
from deepdecs_ros.mobile.primitives import GO, STOP
from support import ROOT
from support.braking_bundle import braking_bundle
from support.one_leg import WORLD, one_leg


def test_a_contact_that_braking_does_not_prevent_is_put_down_to_the_same_look_with_or_without_braking():
    """Someone appears 0.3 m short of touching, where the robot needs 0.7 m to stop."""

    def blamed_time(brakes):
        def decide(view):
            return Choice(np.where(brakes & (view.times > 2.75), 0.0, 1.0), perceive(None, view).notes)

        run = one_leg([(2.5, 0, 2.8)], with_ground_truth(decide))
        (time,) = run.looks["time"][tally_of(run)["at_fault"]]
        return time

    assert blamed_time(brakes=True) == blamed_time(brakes=False) < 2.5


@pytest.mark.parametrize("scan", [None, 2], ids=["detector", "lidar"])
def test_the_network_sees_the_people_who_stand_with_either_sensor(scan):
    world = dataclasses.replace(WORLD, sensor=dataclasses.replace(WORLD.sensor, scan=scan))
    perceiver = PrimitivePerceiver.of(braking_bundle(world, margin=-0.08).perceiver())
    study, site = load_study(ROOT / "config" / "braking" / "study.yaml"), one_leg([(50j, 0, -5)], world=world).site
    (looks,) = standing_looks(study, site, perceiver)
    assert np.mean(looks["predicted"][looks["phase"] == AHEAD] == STOP) > 0.95
    assert np.mean(looks["predicted"][looks["phase"] == BESIDE] == GO) > 0.95
