"""Variations of the stored bundle."""

import dataclasses

from deepdecs_ros.bundle.contents import Bundle
from support import ROBOT_BUNDLE


def with_falsified_prediction(path):
    bundle = Bundle.load(ROBOT_BUNDLE)
    claim = dataclasses.replace(bundle.predictions["no_collision"], value=0.8)
    dataclasses.replace(bundle, predictions=bundle.predictions | {"no_collision": claim}).save(path)
    return path


def with_policy(path, choices, hold=None):
    """With the same choices in every situation."""
    bundle = Bundle.load(ROBOT_BUNDLE)
    actions = {name: dataclasses.replace(one, hold=hold or one.hold) for name, one in bundle.policy.actions.items()}
    policy = dataclasses.replace(bundle.policy, table=dict.fromkeys(bundle.policy.table, choices), actions=actions)
    dataclasses.replace(bundle, policy=policy).save(path)
    return path
