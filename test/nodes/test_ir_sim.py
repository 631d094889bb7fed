"""The nodes on a robot that ir-sim moves, with a planner that steers."""

from deepdecs_ros.mobile.world import HARD_SPEED
from examples.ir_sim.trips import gated, ungated
from support.braking_bundle import braking_bundle

SEED = 1006


def test_with_the_gate_it_arrives_without_the_hard_contact_that_it_has_without(tmp_path):
    braking_bundle().save(bundle := tmp_path / "braking.bundle")
    (without,), (behind_the_gate,) = ungated(bundle, [SEED]), gated(bundle, [SEED])
    assert without.arrived and without.impact > HARD_SPEED
    assert behind_the_gate.arrived and behind_the_gate.impact < HARD_SPEED
