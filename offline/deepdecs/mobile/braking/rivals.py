"""Tuning each simple rule to the controller's cost in time, and judging which of the two is better."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import stats

from deepdecs.mobile.braking.rules.base import Rule
from deepdecs.mobile.braking.sample import LegSample
from deepdecs.mobile.results import MEASURED, Point, Rates, Rival, Standing
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.rates import QUANTITIES, BlockSums, ratio

_CONFIDENCE = 0.95


def rates_of(sums: BlockSums) -> Rates:
    return {quantity: sums.rate(quantity).value for quantity in MEASURED}


def world_for(rule: Rule) -> World:
    return dataclasses.replace(rule.world, look=rule.world.frame_seconds) if rule.checks_every_frame else rule.world


def sums_of(rule: Rule, sample: LegSample) -> BlockSums:
    return sample.block_sums(sample.in_world(world_for(rule)).drive(rule))


def tuned(kind: type[Rule], training: LegSample, extra_time: float) -> Rule:
    """With the setting at which it takes this much extra time, or the nearest that it has."""
    world, settings, times = training.site.world, [], []
    for setting in kind.settings(world):
        settings.append(setting)
        times.append(sums_of(kind(world, setting), training).extra_time.value)
        if times[-1] >= extra_time:
            break
    return kind(world, round(float(np.interp(extra_time, np.maximum.accumulate(times), settings)), 2))


def rival(rule: Rule, sample: LegSample, picked: BlockSums, never_waiting: Rates) -> Rival:
    """`picked` is how the controller did on the sample."""
    settings = sorted({rule.setting, *rule.settings(rule.world)})
    by_setting = {setting: sums_of(dataclasses.replace(rule, setting=setting), sample) for setting in settings}
    curve = [Point(setting, rates_of(sums)) for setting, sums in by_setting.items()]
    own = by_setting[rule.setting]
    return Rival(
        rule.name,
        rule.setting_name,
        rule.describe(),
        Point(rule.setting, rates_of(own)),
        curve,
        standing(own, picked, [never_waiting, *(point.rates for point in curve)]),
        rule.nav2_polygons(),
    )


def standing(rule: BlockSums, picked: BlockSums, curve: Sequence[Rates]) -> Standing:
    """By contacts at fault and by any contacts, on the same legs, block by block.

    Away from the legs that it was tuned on, a rule takes a little more or less time than the controller. Its `curve`
    says what that is worth in contacts.
    """
    signs = {
        clear_sign(
            rule, picked, quantity, allowance=shift(curve, quantity, rule.extra_time.value, picked.extra_time.value)
        )
        for quantity in ("at_fault", "any_contact")
    } - {0}
    return Standing.WORSE if signs == {1} else Standing.BETTER if signs == {-1} else Standing.AS_GOOD


def shift(curve: Sequence[Rates], quantity: str, from_time: float, to_time: float) -> float:
    """How the quantity changes along the curve between two extra times."""
    times, values = np.array(sorted((rates["extra_time"], rates[quantity]) for rates in curve)).T
    before, after = np.interp([from_time, to_time], times, values)
    return float(after - before)


def clear_sign(one: BlockSums, other: BlockSums, quantity: str, *, allowance: float = 0.0) -> int:
    """1 if `one` has clearly more of a kind of contact, -1 if clearly fewer, and 0 if the legs cannot tell."""
    counted = QUANTITIES[quantity].top
    excess = ratio(getattr(one, counted) - getattr(other, counted), other.legs)
    noise = float(stats.t.isf((1 - _CONFIDENCE) / 2, max(len(other.legs) - 1, 1))) * excess.standard_error
    return int(np.sign(excess.value + allowance)) if abs(excess.value + allowance) > noise else 0
