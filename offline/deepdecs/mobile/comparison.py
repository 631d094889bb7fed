"""The controller beside tuned baselines, other points of its front and other robots.

These are dozens of independent rollouts, so they use a weighted sample of the legs and are spread over the cores.

On a quiet site most legs meet nobody, and tell nothing about a policy. So a leg's chance of being drawn falls with
its distance from anyone, and each drawn leg counts for one over its chance. That leaves every sum without bias.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from deepdecs.feedback import progress
from deepdecs.mobile.baselines import RULES, Rule
from deepdecs.mobile.policies import bundle_policy
from deepdecs.mobile.results import REPORTED, Baseline, Change, Point, Rates, Standing
from deepdecs.mobile.rollouts import RolloutPolicy, Run, batch_size, drive, seconds_alone, sees_walls
from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.world import World
from deepdecs_ros.sim.legs import MAX_LEGS, Legs
from deepdecs_ros.sim.rates import QUANTITIES, BlockSums, LegOutcomes, ratio
from deepdecs_ros.sim.site import Site
from deepdecs_ros.workers import Cores

#: A leg that passes this many metres from touching anyone has half the chance of one that touches.
_HALVING_METRES = 0.6
#: Beside the chance of a leg that touches someone. It keeps any one leg from counting for too much.
_LEAST_CHANCE = 0.01
_MOMENTS_OF_A_LEG = 16
#: Of the legs that stay this far from everyone, one in so many is driven for counting.
_FAR_METRES, _FAR_WEIGHT, _DRAWN_PER_DRIVEN = 2.0, 5, 2


@dataclass(frozen=True, eq=False)
class LegSample:
    site: Site
    legs: Legs
    drawn: Array  # (legs,): the place of each among all
    weights: Array  # (legs,): how many legs each stands for

    @classmethod
    def of(cls, site: Site, legs: Legs, size: int, *others: World) -> "LegSample":
        """It also suits the robots of the `others`, which may meet other people on the same legs."""
        if legs.count <= size:
            return cls(site, legs, np.arange(legs.count), np.ones(legs.count))
        distances = np.min([_least_distances(site, legs, world) for world in (site.world, *others)], axis=0)
        gaps = np.maximum(distances - site.world.reach, 0)
        chances = _scaled(np.maximum(1 / (1 + (gaps / _HALVING_METRES) ** 2), _LEAST_CHANCE), size)
        # Drawn at even steps through the legs in order of chance, so that each kind of leg gets its share.
        order, start = np.argsort(chances, kind="stable"), np.random.default_rng(site.seed).random()
        drawn = np.sort(order[np.diff(np.floor(start + np.cumsum(chances[order])), prepend=0) > 0])
        return cls(site, legs.only(drawn), drawn, 1 / chances[drawn])

    @classmethod
    def thinned(cls, site: Site, sizes: Sequence[int]) -> Iterator["LegSample"]:
        """Samples of at most these sizes, each of other legs. Their weights are whole numbers, for counting."""
        legs, first = site.legs(min(_DRAWN_PER_DRIVEN * sum(sizes), MAX_LEGS)), 0
        for size in sizes:
            numbers = np.arange(first, first := first + legs.count * size // sum(sizes))
            is_far = _least_distances(site, legs.only(numbers), site.world) > site.world.reach + _FAR_METRES
            kept = np.flatnonzero(~is_far | (numbers % _FAR_WEIGHT == 0))[:size]
            yield cls(site, legs.only(numbers[kept]), numbers[kept], np.where(is_far[kept], _FAR_WEIGHT, 1))

    def in_world(self, world: World) -> "LegSample":
        return dataclasses.replace(self, site=dataclasses.replace(self.site, world=world))

    def drive(self, policy: RolloutPolicy) -> LegOutcomes:
        return drive(self.site, self.legs, policy, free_space=not isinstance(policy, Rule)).outcomes

    def block_sums(self, outcomes: LegOutcomes) -> BlockSums:
        of_each_leg = outcomes.block_sums(np.arange(self.legs.count)).measured
        return BlockSums.of_legs(self.legs.blocks, {name: self.weights * one for name, one in of_each_leg.items()})


def _least_distances(site: Site, legs: Legs, world: World) -> Array:
    """(legs,): roughly how near the ungated robot comes to anyone."""
    paths, speeds = legs.paths(world), legs.speeds(world)
    seconds, least = seconds_alone(world, paths, speeds), np.full(legs.count, np.inf)
    for share in np.linspace(0, 1, _MOMENTS_OF_A_LEG):
        places, _, _ = paths.at(np.maximum(paths.lengths - speeds * (1 - share) * seconds, 0))
        present = site.timetable.present(legs.ready + np.round(share * seconds / world.frame_seconds).astype(int))
        np.minimum.at(least, present.scenes, np.abs(present.positions - places[present.scenes]))
    return least


def _scaled(scores: Array, total: int) -> Array:
    """Chances in proportion to the scores, but at most 1, that add up to `total`."""
    falling = np.sort(scores)[::-1]
    # The factor that it would take if the first 0, 1, 2, … legs were drawn for certain.
    factors = (total - np.arange(total)) / np.cumsum(falling[::-1])[::-1][:total]
    return np.asarray(np.minimum(scores * factors[np.argmax(factors * falling[:total] <= 1)], 1))


_CONFIDENCE, _FAR_SLOWER = 0.95, 2.0


def rates_of(sums: BlockSums) -> Rates:
    return {quantity: sums.rate(quantity).value for quantity in REPORTED}


def world_for(rule: Rule) -> World:
    return dataclasses.replace(rule.world, look=rule.world.frame_seconds) if rule.checks_every_frame else rule.world


@lru_cache(maxsize=8)  # without a training part, a rule is tuned and judged on one sample
def sums_of(rule: Rule, sample: LegSample) -> BlockSums:
    return sample.block_sums(sample.in_world(world_for(rule)).drive(rule))


def tuned_rule(kind: type[Rule], training: LegSample, extra_time: float) -> Rule:
    """With the setting at which it takes this much extra time, or the nearest that it has."""
    world, settings, times = training.site.world, [], []
    for setting in kind.settings(world):
        settings.append(setting)
        times.append(sums_of(kind(world, setting), training).extra_time.value)
        if times[-1] >= extra_time:
            break
    return kind(world, round(float(np.interp(extra_time, np.maximum.accumulate(times), settings)), 2))


def judged_baseline(rule: Rule, sample: LegSample, picked: BlockSums, ungated: Rates) -> Baseline:
    """`picked` is how the controller did on the sample. The curve ends once it is far slower than that."""
    by_setting = {}
    for setting in sorted({rule.setting, *rule.settings(rule.world)}):
        sums = by_setting[setting] = sums_of(dataclasses.replace(rule, setting=setting), sample)
        if setting >= rule.setting and sums.extra_time.value > _FAR_SLOWER * picked.extra_time.value:
            break
    curve = [Point(setting, rates_of(sums)) for setting, sums in by_setting.items()]
    own = by_setting[rule.setting]
    return Baseline(
        rule.name,
        rule.setting_name,
        rule.describe(),
        Point(rule.setting, rates_of(own)),
        curve,
        standing_of(own, picked, [ungated, *(point.rates for point in curve)]),
        rule.nav2_polygons(),
    )


def standing_of(rule: BlockSums, picked: BlockSums, curve: Sequence[Rates]) -> Standing:
    """By contacts at fault and by any contacts, on the same legs, block by block.

    Away from the legs that it was tuned on, a rule takes a little more or less time than the controller. Its `curve`
    says what that is worth in contacts.
    """
    signs = {
        clear_sign(
            rule,
            picked,
            quantity,
            allowance=expected_shift(curve, quantity, rule.extra_time.value, picked.extra_time.value),
        )
        for quantity in ("at_fault", "any_contact")
    } - {0}
    return Standing.WORSE if signs == {1} else Standing.BETTER if signs == {-1} else Standing.AS_GOOD


def expected_shift(curve: Sequence[Rates], quantity: str, from_time: float, to_time: float) -> float:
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


_SLOWER, _BETTER_BRAKES = 0.7, 2.0


def other_robots(world: World) -> Iterator[tuple[str, World]]:
    """Each differs from this one in a single way, of those that it has room for."""
    speed, speeds = _SLOWER * world.speed, tuple(_SLOWER * one for one in world.route_speeds)
    yield f"Slower: {speed:.2g} m/s", dataclasses.replace(world, speed=speed, route_speeds=speeds)
    if world.deceleration:
        deceleration = _BETTER_BRAKES * world.deceleration
        yield f"Better brakes: {deceleration:.2g} m/s²", dataclasses.replace(world, deceleration=deceleration)
    if world.latency:
        yield f"Half the latency: {world.latency / 2:.2g} s", dataclasses.replace(world, latency=world.latency / 2)
    if world.sensor.field_of_view < 360:
        sensor = dataclasses.replace(world.sensor, field_of_view=360.0)
        yield "A sensor that sees all round", dataclasses.replace(world, sensor=sensor)


def sample_for_changes(site: Site, legs: Legs, size: int) -> LegSample:
    """Of the other robots, only the slower one meets other people."""
    _, slower = next(other_robots(site.world))
    return LegSample.of(site, legs, size, slower)


def sums_of_robot(robot: World, sample: LegSample, policy: RolloutPolicy) -> BlockSums:
    """Its extra time is over what the present robot takes alone."""
    world, legs = sample.site.world, sample.legs
    alone = seconds_alone(world, legs.paths(world), legs.speeds(world))
    return sample.block_sums(sample.in_world(robot).drive(policy)._replace(seconds_alone=alone))


def compared_changes(world: World, sums: Sequence[BlockSums]) -> list[Change]:
    """`sums` are those of the robot as it is, and then of the `other_robots`."""
    return [
        Change(words, rates_of(own), is_clear=bool(clear_sign(own, sums[0], "at_fault")))
        for words, own in zip(["The robot as it is", *dict(other_robots(world))], sums, strict=True)
    ]


#: The sample's legs, as a share of the engine's batch: so it costs about the same on a quiet site and a busy one.
_SAMPLE_SHARE, _LEAST_SAMPLE, _SAMPLE_BETWEEN_WALLS = 0.4, 600, 100


class Comparisons(NamedTuple):
    rules: list[tuple[Rule, Baseline]]  # the best first
    front: list[Point]
    changes: list[Change]
    picked: Rates  # the controller's, on the sample
    sampled_legs: int
    legs_for_changes: int


def compare(
    bundle: Bundle, run: Run, baseline: Rates, front: Mapping[int, RolloutPolicy], training: Site | None, cores: Cores
) -> Comparisons:
    """`run` is the controller's, and `baseline` is the ungated robot's on the same legs."""
    site, legs, policy = run.site, run.legs, bundle_policy(bundle)
    size = max(round(_SAMPLE_SHARE * batch_size(site)), _LEAST_SAMPLE)
    size = _SAMPLE_BETWEEN_WALLS if sees_walls(site.world) else size
    sample = LegSample.of(site, legs, size)
    picked = sample.block_sums(run.outcomes.only(sample.drawn))
    tuning = LegSample.of(training, training.legs(legs.count), size) if training else sample
    allowed = (tuning.block_sums(tuning.drive(policy)) if training else picked).extra_time.value
    larger = sample_for_changes(site, legs, 2 * size)  # a change of robot does less than a change of policy

    rules = [partial(_tuned_baseline, kind, tuning, allowed, sample, picked, baseline) for kind in RULES]
    robots = [partial(sums_of_robot, one, larger, policy) for _, one in other_robots(site.world)]
    points = [partial(_point, point, sample, one) for point, one in front.items()]
    jobs: list[Callable[[], Any]] = [*rules, *robots, *points]
    found = []
    with progress("trying simple rules, other robots and the front", len(jobs)) as advance:
        for result in cores.results_of(jobs, is_small=legs.count < min(size, _LEAST_SAMPLE)):
            found.append(result)
            advance(1)

    first_robot, first_point = len(rules), len(rules) + len(robots)
    as_it_is = larger.block_sums(run.outcomes.only(larger.drawn))
    return Comparisons(
        rules=sorted(found[:first_robot], key=lambda pair: _harm(pair[1], baseline, picked.extra_time.value)),
        front=found[first_point:],
        changes=compared_changes(site.world, [as_it_is, *found[first_robot:first_point]]),
        picked=rates_of(picked),
        sampled_legs=sample.legs.count,
        legs_for_changes=larger.legs.count,
    )


def _tuned_baseline(
    kind: type[Rule], tuning: LegSample, extra_time: float, sample: LegSample, picked: BlockSums, baseline: Rates
) -> tuple[Rule, Baseline]:
    rule = tuned_rule(kind, tuning, extra_time)
    return rule, judged_baseline(rule, sample, picked, baseline)


def _harm(rule: Baseline, baseline: Rates, extra_time: float) -> float:
    """Its contacts if it took this much extra time, where one at fault counts twice."""
    curve, rates = [baseline, *(point.rates for point in rule.curve)], rule.tuned.rates
    return sum(
        rates[kind] + expected_shift(curve, kind, rates["extra_time"], extra_time)
        for kind in ("at_fault", "any_contact")
    )


def _point(point: int, sample: LegSample, policy: RolloutPolicy) -> Point:
    return Point(point, rates_of(sample.block_sums(sample.drive(policy))))
