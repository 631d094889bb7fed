"""Whether a run among people agrees with a prediction, with blocks of time as the independent unit on both sides.

The rates are small and skewed, so it is their logarithms that are compared, by Welch's t-test.
"""

import dataclasses
import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, stdtr, stdtrit

from deepdecs_ros.bundle.contents import Bundle, Prediction
from deepdecs_ros.mobile.changes import Changes
from deepdecs_ros.sim.rates import QUANTITIES, ROLLOUTS_ONLY, BlockSums, Rate
from deepdecs_ros.sim.verdict import SIGNIFICANCE, WORST_RESOLUTION, Comparison, Tally, Verdict, weakness_of

#: Waits come in runs. However few a short drive has seen, they vary at least as if each run took this long.
_LEAST_RUN_SECONDS = 5.0
_HOPELESS_FACTOR = 100.0
_FEW_EVENTS = 10


class LogEstimate(NamedTuple):
    """The logarithm of a rate, with Student's error."""

    centre: float
    error: float
    freedom: float  # degrees of

    def interval(self, level: float) -> tuple[float, float]:
        reach = min(float(stdtrit(self.freedom, 1 - level / 2)) * self.error, 50.0)
        return math.exp(self.centre - reach), math.exp(self.centre + reach)

    def minus(self, other: "LogEstimate") -> "LogEstimate":
        """With Satterthwaite's degrees of freedom."""
        error = math.hypot(self.error, other.error)
        freedom = error**4 / sum(side.error**4 / side.freedom for side in (self, other))
        return LogEstimate(self.centre - other.centre, error, freedom)


def judge_site(bundle: Bundle, tally: Tally) -> Verdict:
    sums = block_sums_of(tally)
    more = [name for name in ROLLOUTS_ONLY if name in bundle.predictions and name in sums.measured]
    predictions = bundle.simulated_predictions | {name: bundle.predictions[name] for name in more}
    comparisons = compare(predictions, sums, bundle.confidence, required_quantities(bundle))
    rows = zip(predictions, comparisons, strict=True)
    passed = [quantity for quantity, row in rows if row.is_required and not row.is_rejected]
    caveats = [*bundle.policy.caveats, *bundle.provenance.get("notes", []), *_too_short(passed, sums)]
    unpredicted = _unpredicted(sums, predictions)
    level = SIGNIFICANCE / len(predictions)
    return Verdict(
        tally, comparisons, level, bundle.id, caveats, unpredicted, weakness_of(comparisons), bundle.confidence
    )


def with_changes(verdict: Verdict, changes: Changes) -> Verdict:
    changed = [f"the simulation departs from the bundle: {changes.describe()}"] if changes else []
    return dataclasses.replace(verdict, caveats=[*changed, *verdict.caveats])


def required_quantities(bundle: Bundle) -> list[str]:
    """Those that predict an objective, or that a constraint names. Up to format 3 a bundle lists no objectives."""
    usual = [bundle.simulated.get(quantity) for quantity in ("contact", "at_fault", "extra_time")]
    objectives, constraints = bundle.provenance.get("objectives", usual), bundle.provenance.get("constraints", [])

    def is_required(name: str) -> bool:
        # By prefix, since `any_contact_share` is a multiple of `any_contact`.
        rewards = re.findall(r'R\{"\w+', bundle.predictions[name].query)
        return name in objectives or any(reward in text for reward in rewards for text in constraints)

    return [quantity for quantity, name in bundle.simulated.items() if is_required(name)] or list(bundle.simulated)


def block_sums_of(tally: Tally) -> BlockSums:
    return BlockSums(**{name: np.array(values) for name, values in tally.blocks.items()})


def compare(
    predictions: Mapping[str, Prediction],
    sums: BlockSums,
    confidence: float = 0.95,
    required: Collection[str] = QUANTITIES,
) -> list[Comparison]:
    """`predictions` are by quantity. The chance of rejecting a right model is shared among them."""
    level, comparisons = SIGNIFICANCE / len(predictions), []
    for quantity, prediction in predictions.items():
        rate, single_event = _observed(quantity, sums)
        expected, seen = log_prediction(prediction), _estimated(rate, single_event, len(sums.legs))
        gap = expected.minus(seen)
        p_value = float(2 * stdtr(gap.freedom, -abs(gap.centre) / gap.error))
        if not rate.value:
            p_value = max(p_value, _chance_of_no_event(expected, single_event))
        elif rate.value < _FEW_EVENTS * single_event:
            p_value = max(p_value, _chance_of_few_events(expected, seen))
        _, resolution = gap._replace(centre=0.0).interval(level)
        comparisons.append(
            Comparison(
                QUANTITIES[quantity].words,
                prediction.value,
                (prediction.low, prediction.high),
                rate.value,
                observed_interval(quantity, sums, confidence),
                p_value,
                p_value < level,
                min(resolution, WORST_RESOLUTION),
                quantity in required,
            )
        )
    return comparisons


def observed_interval(quantity: str, sums: BlockSums, confidence: float) -> tuple[float, float]:
    """The one interval of a measured rate, wherever it is shown."""
    rate, single_event = _observed(quantity, sums)
    least, most = _estimated(rate, single_event, len(sums.legs)).interval(1 - confidence)
    return min(least, rate.value), min(most, ceiling(quantity))


def predicted_interval(quantity: str, prediction: Prediction, confidence: float) -> tuple[float, float]:
    """From its standard error alone, for a prediction that was derived from the bundle's."""
    least, most = log_prediction(prediction).interval(1 - confidence)
    return min(least, prediction.value), min(most, ceiling(quantity))


def event_size(quantity: str) -> float:
    """What one event adds to the quantity's sum."""
    return _LEAST_RUN_SECONDS if quantity == "extra_time" else 1.0


def claim_factor(quantity: str) -> float:
    """A figure supports a claim once it is known within this factor, at 95 % confidence. Contacts are rare."""
    return 2.0 if QUANTITIES[quantity].is_share else 1.25


def ceiling(quantity: str) -> float:
    return 1.0 if QUANTITIES[quantity].is_share else math.inf


def more_needed(quantity: str, factor: float) -> float:
    """How many times the data would narrow an uncertainty of this factor to what supports a claim."""
    return (math.log(factor) / math.log(claim_factor(quantity))) ** 2


def _unpredicted(sums: BlockSums, predicted: Collection[str]) -> dict[str, float]:
    """All else that the run measured."""
    others = {name: one for name, one in QUANTITIES.items() if name not in predicted and one.top in sums.measured}
    found = {one.words: sums.rate(name).value for name, one in others.items()}
    if "standing_contacts" in sums.measured:
        found["contacts while standing, a leg"] = sums.standing_contact.value
    return found | {"legs given up": sums.giving_up.value}


def _chance_of_few_events(expected: LogEstimate, seen: LogEstimate) -> float:
    """The two-sided p-value of a small count, for which logarithms mislead: one contact can be 30 times too many.

    The count is Poisson, at a rate that is gamma-distributed around the prediction: a negative binomial.
    """
    events = 1 / seen.error**2  # as many independent ones as would give this error
    mean, shape = events * math.exp(expected.centre - seen.centre), 1 / max(expected.error, 1e-4) ** 2
    at_least = betainc(events, shape, mean / (mean + shape))
    at_most = betainc(shape, events + 1, shape / (mean + shape))
    return float(min(1.0, 2 * min(at_least, at_most)))


def _chance_of_no_event(expected: LogEstimate, single_event: float) -> float:
    """The same for a count of zero. It counts as half an event, which alone would speak against a tiny prediction."""
    mean, shape = math.exp(expected.centre) / single_event, 1 / max(expected.error, 1e-4) ** 2
    return min(1.0, 2 * math.exp(-shape * math.log1p(mean / shape)))


def _observed(quantity: str, sums: BlockSums) -> tuple[Rate, float]:
    """The rate, and what a single event adds to it."""
    event = event_size(quantity)
    exposure = getattr(sums, QUANTITIES[quantity].bottom).sum()
    return sums.rate(quantity), event / max(exposure, event)


def log_prediction(prediction: Prediction) -> LogEstimate:
    # A rate predicted from a count of zero is not zero: under Jeffreys's prior its mean is error / √2.
    value = min(max(prediction.value, prediction.standard_error / math.sqrt(2), 1e-12), 1e12)
    return LogEstimate(math.log(value), prediction.standard_error / value, max((prediction.groups or 10**6) - 1, 1))


def _estimated(rate: Rate, single_event: float, blocks: int) -> LogEstimate:
    """The rate varies at least as a Poisson count of single events would. No event at all counts as half of one."""
    if not math.isfinite(rate.standard_error):  # all the driving was in one block
        return LogEstimate(math.log(min(max(rate.value, single_event), 1e12)), 50.0, 1)
    value = max(rate.value, single_event / 2)
    error = max(rate.standard_error, math.sqrt(single_event * value))
    return LogEstimate(math.log(value), error / value, blocks - 1)


def _too_short(quantities: list[str], sums: BlockSums) -> list[str]:
    notes = []
    for quantity in quantities:
        rate, single_event = _observed(quantity, sums)
        seen = _estimated(rate, single_event, len(sums.legs))
        factor = seen.interval(0.05)[1] / math.exp(seen.centre)
        if factor > _HOPELESS_FACTOR:
            notes.append(f"this check is weak: it has too few legs or blocks to measure {quantity.replace('_', ' ')}")
        elif factor > claim_factor(quantity):
            few_legs = rate.standard_error**2 < 2 * single_event * math.exp(seen.centre)
            notes.append(
                f"this check is weak: it measures {quantity.replace('_', ' ')} within a factor of {factor:.3g}. "
                f"For {claim_factor(quantity):g} it needs about {more_needed(quantity, factor):.1f} times "
                + ("as many legs" if few_legs else "as long a recording")
            )
    return notes
