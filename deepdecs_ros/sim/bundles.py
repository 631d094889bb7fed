"""Which bundles can be simulated, and which verdict applies: a mobile robot's, or the paper's."""

import dataclasses
import math

from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.encounter import FEATURES
from deepdecs_ros.mobile.primitives import SPEED
from deepdecs_ros.sim.paper.verdict import judge
from deepdecs_ros.sim.site_verdict import judge_site
from deepdecs_ros.sim.verdict import Tally, Verdict

_MIN_DEFAULT_LEGS, _MAX_DEFAULT_LEGS, _CONTACTS_FOR_A_VERDICT = 100, 5000, 20


def default_legs(bundle: Bundle) -> int:
    """Of a run of fixed length. Among people, where a leg takes a hundred frames, only enough for a verdict."""
    predictions = bundle.simulated_predictions
    contacts = predictions.get("at_fault") or predictions.get("contact")
    if not (bundle.world and contacts and contacts.value > 0):
        return _MAX_DEFAULT_LEGS
    return round(min(max(_CONTACTS_FOR_A_VERDICT / contacts.value, _MIN_DEFAULT_LEGS), _MAX_DEFAULT_LEGS))


def check_simulable(bundle: Bundle) -> None:
    """Raises InputError unless the bundle's controller can drive the simulated robot."""
    policy = bundle.policy
    if not bundle.simulated:
        raise InputError("the bundle predicts nothing that the simulation measures: its study has no `simulation`")
    if read := [name for name in policy.state_names if not (bundle.world and name == SPEED)]:
        raise InputError(f"the controller reads {', '.join(read)}, which the simulation does not have")
    if bundle.world:
        return
    if policy.clear_action in (None, policy.safe_action):
        raise InputError("the simulation needs a `clear_action` that drives when no agent is nearby")
    if math.prod(bundle.perceiver().network.input_shape) != len(FEATURES):
        raise InputError(f"the simulation needs a network that takes {', '.join(FEATURES)}")


def judge_bundle(bundle: Bundle, tally: Tally) -> Verdict:
    """Compare simulated legs with the bundle's predictions."""
    if bundle.world:
        return judge_site(bundle, tally)
    if not bundle.simulated:
        raise InputError("the bundle predicts nothing that a simulation measures")
    verdict = judge(bundle.simulated_predictions, tally, confidence=bundle.confidence)
    return dataclasses.replace(verdict, bundle=bundle.id, caveats=bundle.policy.caveats)
