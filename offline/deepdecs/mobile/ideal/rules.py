"""The simple rules that a controller has to beat, and whether it does."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from deepdecs.mobile.results import ALWAYS_GO, CONSTANT_VELOCITY, CONTROLLER_IS_BETTER, RULE_IS_BETTER, STOP_ZONE
from deepdecs_ros.bundle.format2 import drivers
from deepdecs_ros.bundle.format2.driving import Driver
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.rates import BlockSums, ratio

#: A rule's name and its setting in metres.
Rule = tuple[str, float]
_ZONES_BEYOND_REACH = (0.0, 0.4, 0.9, 1.4, 2.4)
_MARGINS = (-0.1, 0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 1.0)


def rule_drivers(world: World) -> dict[Rule, Driver]:
    """They see people through the same sensor and tracker as the network does."""
    radii = [round(world.reach + beyond, 3) for beyond in _ZONES_BEYOND_REACH]
    return {
        (ALWAYS_GO, 0.0): drivers.always_go,
        **{(STOP_ZONE, radius): drivers.stop_zone(radius) for radius in radii},
        **{(CONSTANT_VELOCITY, margin): drivers.constant_velocity(world, margin) for margin in _MARGINS},
    }


def compare_with_rules(picked: BlockSums, rules: Mapping[Rule, BlockSums]) -> list[str]:
    """A sentence on each rule. A rule is as good unless the controller has clearly fewer contacts on the same legs."""
    always_go, contact = rules[ALWAYS_GO, 0.0], picked.contact.value
    if not always_go.contact.value:
        return ["A robot that never waits touched nobody on these legs, so it is as good here."]
    sentences = [
        f"Never waiting gives a contact while driving on {100 * always_go.contact.value:.3g} % of legs. "
        f"The controller has {contact / always_go.contact.value:.3g} of that, "
        f"for {100 * picked.extra_time.value:.3g} % extra time."
    ]
    for name in (STOP_ZONE, CONSTANT_VELOCITY):
        settings = [always_go, *(sums for (rule, _), sums in rules.items() if rule == name)]
        theirs = _contacts_for(picked.extra_time.value, settings)
        excess = ratio(theirs - picked.contacts, picked.legs)
        noise = float(stats.t.isf(0.025, max(len(picked.legs) - 1, 1))) * excess.standard_error
        if excess.value > noise:
            judgement = CONTROLLER_IS_BETTER
        elif excess.value < -noise:
            judgement = f"{RULE_IS_BETTER} here, though it comes with no prediction"
        else:
            judgement = "this simple rule is as good, as far as these legs can tell"
        sentences.append(
            f"For no more extra time, the {name.replace(' v', '-v')} rule has one on "
            f"{100 * (contact + excess.value):.3g} % of legs, and the controller on {100 * contact:.3g} %: {judgement}."
        )
    return sentences


def _contacts_for(extra_time: float, settings: list[BlockSums]) -> np.ndarray:
    """(blocks,): the fewest contacts that a rule gets for this time, using one setting or taking turns between two."""
    options = []
    for quick in (sums for sums in settings if sums.extra_time.value <= extra_time):
        options.append(quick.contacts)
        for slow in (sums for sums in settings if sums.extra_time.value > extra_time):
            share = (extra_time - quick.extra_time.value) / (slow.extra_time.value - quick.extra_time.value)
            options.append((1 - share) * quick.contacts + share * slow.contacts)
    return min(options, key=np.sum)
