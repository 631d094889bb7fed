"""Whether legs of the paper's world agree with a prediction. Each leg is an independent trial."""

import math
from collections.abc import Mapping

from scipy.special import ndtr, ndtri

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Prediction
from deepdecs_ros.sim.paper.encounters import FREE_LEG_SECONDS, WAIT_SECONDS
from deepdecs_ros.sim.verdict import SIGNIFICANCE, WORST_RESOLUTION, Comparison, Tally, Verdict, weakness_of


def observed_values(sums: Array) -> dict[str, Array]:
    """Each quantity, from rows (n, 4) with the fields of a `Tally`."""
    return {"collision_free": 1 - sums[:, 1] / sums[:, 0], "leg_time": sums[:, 2] / sums[:, 0]}


def judge(
    predictions: Mapping[str, Prediction], tally: Tally, *, controllers: int = 1, confidence: float = 0.95
) -> Verdict:
    """Compare each quantity that is predicted, with Bonferroni's correction for them and for `controllers`."""
    level = SIGNIFICANCE / (len(predictions) * controllers)
    tests = {"collision_free": _compare_collisions, "leg_time": _compare_times}
    comparisons = [
        test(predictions[name], tally, level, confidence) for name, test in tests.items() if name in predictions
    ]
    return Verdict(tally, comparisons, level, weakness=weakness_of(comparisons), confidence=confidence)


def _compare_collisions(prediction: Prediction, tally: Tally, level: float, confidence: float) -> Comparison:
    """An exact test: the count is binomial, at a rate that is beta-distributed around the prediction."""
    from scipy import stats  # slow to import

    legs, count, error = tally.legs, tally.collisions, prediction.standard_error
    rate = min(max(1 - prediction.value, 0.0), 1.0)
    if error > 1e-9:
        # A rate predicted from a count of zero is not zero: under Jeffreys's prior its mean is error / √2.
        mean = min(max(rate, error / math.sqrt(2)), 1 - error / math.sqrt(2))
        size = max(mean * (1 - mean) / error**2 - 1, 1e-3)  # of the beta with that mean and standard error
        expected = stats.betabinom(legs, mean * size, (1 - mean) * size)
    else:
        expected = stats.binom(legs, rate)
    smaller_tail = max(0.0, min(expected.cdf(count), expected.sf(count - 1)))
    p_value = float(min(1.0, 2 * smaller_tail))
    seen = stats.binomtest(count, legs).proportion_ci(confidence)
    # To first order, the spread of the count's logarithm. Where no collision is expected, a single one would tell.
    spread = float(expected.std() / expected.mean()) if expected.mean() else 0.0
    resolution = math.exp(min(-ndtri(level / 2) * spread, math.log(WORST_RESOLUTION)))
    predicted, observed = (1 - prediction.high, 1 - prediction.low), (seen.low, seen.high)
    return Comparison("collision rate", rate, predicted, count / legs, observed, p_value, p_value < level, resolution)


def _compare_times(prediction: Prediction, tally: Tally, level: float, confidence: float) -> Comparison:
    """A z-test, in which the errors of the mean and of the prediction add up."""
    mean, value = tally.seconds / tally.legs, prediction.value
    variance = max(tally.squared_seconds - tally.legs * mean**2, 0.0) / max(tally.legs - 1, 1)
    if math.isfinite(value):
        # A short run may hold no wait at all. If the prediction is right, its delays vary at least this much.
        variance = max(variance, WAIT_SECONDS * (value - FREE_LEG_SECONDS))
    error, reach = math.sqrt(variance / tally.legs), float(ndtri((1 + confidence) / 2))
    joint_error = max(math.hypot(error, prediction.standard_error), 1e-9)
    p_value = float(2 * ndtr(-abs(mean - value) / joint_error))
    predicted, observed = (prediction.low, prediction.high), (mean - reach * error, mean + reach * error)
    return Comparison("seconds per leg", value, predicted, mean, observed, p_value, p_value < level)
