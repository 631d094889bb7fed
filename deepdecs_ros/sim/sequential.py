"""A sequential test of a prediction, on a weighted sample of legs that the rollouts have driven too.

Of N legs, leg i is drawn with chance q_i, with replacement, and driven once. With y its outcome on the Box2D robot and
r its outcome in the rollouts, X = mean(r) + (y - r) / (N q) has the mean of y over all N legs, however wrong r is.
The rollouts only lower the variance.

A share of legs is bounded by betting (Waudby-Smith and Ramdas, 2024). The bounds allow for the largest X that any leg
could give, so contacts cannot hide on the legs that are drawn least. A time or a count has no useful maximum, and gets
the asymptotic normal mixture (Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas, 2024). Both hold at all sample sizes at
once, so the run may stop whenever it likes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle
from deepdecs_ros.mobile.world import AT_FAULT_SPEED
from deepdecs_ros.sim.rates import QUANTITIES, LegOutcomes
from deepdecs_ros.sim.site_verdict import LogEstimate, event_size, log_prediction, required_quantities
from deepdecs_ros.sim.verdict import WORST_RESOLUTION, Comparison, Tally, Verdict, weakness_of

#: The chance of rejecting a right prediction: most of it for contacts at fault, where power is scarce.
_LEVEL_AT_FAULT, _LEVEL_OF_THE_REST = 0.015, 0.005
#: The run goes on until each required quantity is confirmed within this factor, or one is rejected.
TARGET_FACTOR = 2.0
#: Of the draws: from all legs alike, from those with any contact with or without the gate, and from those at fault.
_STRATA_SHARES = (0.8, 0.11, 0.09)
_MAX_DRAWS = 200_000
#: Before this many draws, the normal mixture has too poor an estimate of the variance to reject or stop on.
_MIN_DRAWS = 100
#: Each bet's share of the most that may be staked, and its share of the capital. Bold ones suit rare events.
_BETS, _CAPITAL = np.array([0.95, 0.6, 0.25, 0.06]), np.array([0.65, 0.2, 0.1, 0.05])
#: The normal mixture is tightest after some ten times as many draws.
_MIXTURE_DRAWS = 60
#: The rates that are tested, 0.5 % apart.
_RATES = np.geomspace(1e-7, 1e4, 5000)
_DRAWS_STREAM = 5


class _Evidence(NamedTuple):
    """For each of the `_RATES`, the p-value of the truth being at least that, and of its being at most that."""

    estimate: float
    at_least: Array
    at_most: Array

    def interval(self, confidence: float) -> tuple[float, float]:
        too_low, too_high = (_RATES[p < (1 - confidence) / 2] for p in (self.at_most, self.at_least))
        return float(too_low.max(initial=0.0)), float(too_high.min(initial=math.inf))

    def p_value(self, expected: LogEstimate) -> float:
        """Two-sided, and averaged over what the truth on these legs may be if the prediction is right."""
        below = special.stdtr(expected.freedom, (np.log(_RATES[:-1]) - expected.centre) / expected.error)
        chances = np.diff([0.0, *below, 1.0])
        return float(min(1.0, 2 * (chances @ self.at_least), 2 * (chances @ self.at_most)))


class SequentialTest:
    """Drive the legs in `order`, and give the outcomes of those so far to `verdict`."""

    def __init__(
        self, bundle: Bundle, blocks: Array, rollouts: LegOutcomes, ungated: LegOutcomes, seed: list[int]
    ) -> None:
        """Of the same legs: their blocks of time, and the rollouts' outcomes with the controller and without."""
        self._bundle, self._rollouts, self._sums = bundle, rollouts.values(), rollouts.block_sums(blocks)
        strata = np.array([np.ones(len(blocks)), rollouts.touched | ungated.touched, rollouts.impact > AT_FAULT_SPEED])
        chances = (_STRATA_SHARES / np.maximum(strata.sum(axis=1), 1)) @ strata
        chances /= chances.sum()
        self._weights = 1 / (len(blocks) * chances)
        self._draws = np.random.default_rng([*seed, _DRAWS_STREAM]).choice(len(blocks), _MAX_DRAWS, p=chances)
        self._first_draws = np.sort(np.unique(self._draws, return_index=True)[1])
        #: The legs, as they are first drawn.
        self.order = self._draws[self._first_draws]

    def weights(self, driven: int) -> Array:
        """Of the first `driven` legs. The mean of any outcome times these is an unbiased estimate, without pairing."""
        counts = self._counts(driven)
        return np.asarray(counts * self._weights[self.order[:driven]] * driven / counts.sum())

    def verdict(self, outcomes: LegOutcomes) -> Verdict:
        """From the Box2D robot's outcomes on the first legs of the `order`."""
        bundle, values, seconds = self._bundle, outcomes.values(), outcomes.seconds
        required = required_quantities(bundle)
        rows = [self._compare(quantity, values, quantity in required) for quantity in bundle.simulated]
        return Verdict(
            Tally(len(seconds), int(values["at_fault"].sum()), float(seconds.sum()), float(seconds @ seconds)),
            rows,
            _LEVEL_AT_FAULT,
            bundle.id,
            [*bundle.policy.caveats, *bundle.provenance.get("notes", [])],
            {"legs given up": float(np.mean(values["given_up"] * self.weights(len(seconds))))},
            weakness_of(rows),
            bundle.confidence,
            draws=int(self._counts(len(seconds)).sum()),
        )

    def is_settled(self, verdict: Verdict) -> bool:
        """Whether to stop: a quantity is rejected, or more legs would confirm none of the required ones better."""
        rows = dict(zip(self._bundle.simulated, verdict.comparisons, strict=True))
        is_sharp = (
            row.resolution <= max(TARGET_FACTOR, self._factor_of_the_data(quantity))
            for quantity, row in rows.items()
            if row.is_required
        )
        return verdict.draws >= _MIN_DRAWS and (any(row.is_rejected for row in rows.values()) or all(is_sharp))

    def _counts(self, driven: int) -> Array:
        """How often each of them was drawn, before the first leg that has not been driven."""
        end = self._first_draws[driven] if driven < len(self.order) else _MAX_DRAWS
        return np.bincount(self._draws[:end], minlength=len(self._weights))[self.order[:driven]]

    def _compare(self, quantity: str, values: dict[str, Array], is_required: bool) -> Comparison:
        prediction, expected = self._bundle.simulated_predictions[quantity], self._expected(quantity)
        evidence = self._evidence(quantity, values)
        (low, high), p_value = evidence.interval(self._bundle.confidence), evidence.p_value(expected)
        if not QUANTITIES[quantity].is_share and self._counts(len(values["legs"])).sum() < _MIN_DRAWS:
            p_value = 1.0
        others = len(self._bundle.simulated.keys() - {"at_fault"})
        level = _LEVEL_AT_FAULT if quantity == "at_fault" else _LEVEL_OF_THE_REST / others
        centre = math.exp(expected.centre)
        resolution = max(high / centre, centre / low if low else math.inf, self._factor_of_the_data(quantity))
        return Comparison(
            QUANTITIES[quantity].words,
            prediction.value,
            (prediction.low, prediction.high),
            min(max(evidence.estimate, low), high),
            (low, min(high, 1.0) if QUANTITIES[quantity].is_share else high),
            p_value,
            p_value < level,
            min(resolution, WORST_RESOLUTION),
            is_required,
        )

    def _expected(self, quantity: str) -> LogEstimate:
        """The prediction, with its own error and that of these legs, which are a sample of the site in turn."""
        predicted, rate = log_prediction(self._bundle.simulated_predictions[quantity]), self._sums.rate(quantity)
        event = event_size(quantity) / self._rollouts[QUANTITIES[quantity].bottom].sum()
        # The variance of a count of independent events, and what the rollouts show beyond that between blocks.
        counting = event / max(rate.value, math.exp(predicted.centre), event)
        clustering = max((rate.standard_error**2 - event * rate.value) / max(rate.value, event) ** 2, 0.0)
        of_the_legs = LogEstimate(0.0, min(math.sqrt(counting + clustering), 50.0), max(len(self._sums.legs) - 1, 1))
        return predicted.minus(of_the_legs)

    def _factor_of_the_data(self, quantity: str) -> float:
        """By which a right prediction may differ from the truth on these legs. No number of draws narrows it."""
        return self._expected(quantity)._replace(centre=0.0).interval(1 - self._bundle.confidence)[1]

    def _evidence(self, quantity: str, values: dict[str, Array]) -> _Evidence:
        kind, driven = QUANTITIES[quantity], len(values["legs"])
        legs, counts = self.order[:driven], self._counts(driven)

        def paired(name: str, outcomes: Array | float, of: Array | slice) -> Array:
            rollouts = self._rollouts[name].astype(float)
            return np.asarray(rollouts.mean() + (outcomes - rollouts[of]) * self._weights[of])

        tops, bottoms = (paired(name, values[name], legs) for name in (kind.top, kind.bottom))
        if kind.is_share:
            least, most = paired(kind.top, 0.0, slice(None)).min(), paired(kind.top, 1.0, slice(None)).max()
            return _betting(tops, counts, least, most)
        bottom = max(np.average(bottoms, weights=counts), 1e-9)
        ratio = np.average(tops, weights=counts) / bottom
        variance = np.average((tops - ratio * bottoms) ** 2, weights=counts)
        # However well the sample matches the rollouts, it varies at least as if one event had been a surprise.
        least_variance = (event_size(quantity) * self._weights.max()) ** 2 / counts.sum()
        return _normal_mixture(float(ratio), math.sqrt(variance + least_variance) / bottom, int(counts.sum()))


def _betting(values: Array, counts: Array, least: float, most: float) -> _Evidence:
    """Of the mean of draws that lie between `least` and `most`. Each of the `values` came `counts` times."""
    values, which = np.unique(values, return_inverse=True)
    counts, is_possible = np.bincount(which, counts), (least < _RATES) & (most > _RATES)
    rates = _RATES[is_possible, None]

    def p_values(gains: Array, beyond: Array) -> Array:
        """Under the hypothesis no gain is under -1 and their mean is at most 0, so wealth is a supermartingale."""
        log_wealth = special.logsumexp(np.log1p(_BETS[:, None, None] * gains) @ counts, axis=0, b=_CAPITAL[:, None])
        found = np.where(beyond, 0.0, 1.0)
        found[is_possible] = np.exp(-np.maximum(log_wealth, 0))
        return found

    at_least = p_values((rates - values) / (most - rates), most < _RATES)
    at_most = p_values((values - rates) / (rates - least), least > _RATES)
    return _Evidence(float(np.average(values, weights=counts)), at_least, at_most)


def _normal_mixture(mean: float, deviation: float, draws: int) -> _Evidence:
    """Robbins's one-sided mixture, with the standard `deviation` of one draw."""
    scores = draws * (_RATES - mean) / (deviation * math.sqrt(draws + _MIXTURE_DRAWS))
    log_wealth = scores**2 / 2 + math.log(2 * math.sqrt(_MIXTURE_DRAWS / (draws + _MIXTURE_DRAWS)))
    at_least, at_most = (np.exp(-np.maximum(log_wealth + special.log_ndtr(side * scores), 0)) for side in (1, -1))
    return _Evidence(mean, np.where(scores > 0, at_least, 1.0), np.where(scores < 0, at_most, 1.0))
