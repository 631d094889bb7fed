"""Bundles whose promises are written out by hand, and the messages that a monitor of them hears."""

import dataclasses

import numpy as np

from deepdecs_ros.bundle.contents import FORMAT, Bundle, Prediction
from deepdecs_ros.bundle.promises import Limit, Promise, Ratio
from deepdecs_ros.control.records import Basis, Decision
from support import ROBOT_BUNDLE
from support.crowd_bundle import crowd_bundle

TENTH = 100_000_000


def missing_bundle(groups=None):
    """It promises that 1 to 3 % of draws are collision courses predicted as clear, and requires at most 20 %."""
    bundle = Bundle.load(ROBOT_BUNDLE)
    missed = np.zeros(bundle.counts.shape)
    missed[:, 1, 0] = 1
    limits = (Limit("the constraint P<=0.2", 0.2, True),)
    return dataclasses.replace(
        bundle,
        predictions={"misses": Prediction("P=?", 0.02, 0.01, 0.03, 0.005, groups)},
        promises={"misses": Promise(0.02, True, False, limits, Ratio(missed, np.ones(missed.shape)))},
        simulated={},
        format=FORMAT,
    )


def site_bundle():
    predictions = {
        "bumps": Prediction("P=?", 0.01, 0.005, 0.02, 0.004),
        "delay": Prediction("R=?", 0.1, 0.05, 0.15, 0.02),
    }
    return crowd_bundle(predictions=predictions, simulated={"contact": "bumps", "extra_time": "delay"})


def draw(bundle, number, predicted="clear", fault=""):
    """The decision on the observation with the stamp `number` tenths of a second."""
    grades = {verifier.name: 1 for verifier in bundle.policy.verifiers}
    basis = Basis(number, number * TENTH, {}, predicted, grades)
    safe = bool(fault) or predicted != "clear"
    return Decision(bundle.id, number * TENTH, "wait" if safe else "go", safe, fault=fault, basis=basis)
