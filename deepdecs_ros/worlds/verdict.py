"""Whether simulated legs agree with a prediction, allowing for the sampling error of both."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy import stats

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.contents import Bundle, Prediction
from deepdecs_ros.errors import InputError
from deepdecs_ros.worlds.paper.encounters import FEATURES, FREE_LEG_SECONDS, WAIT_SECONDS

#: The chance of rejecting a right model, over everything that one verdict compares.
SIGNIFICANCE = 0.01
#: What the simulation measures. A study says which objective predicts each.
QUANTITIES = ("collision_free", "leg_time")


@dataclass
class Tally:
    """Sums over legs. A leg's seconds include the waits before it."""

    legs: int = 0
    collisions: int = 0
    seconds: float = 0.0
    squared_seconds: float = 0.0
    #: Among a crowd, the fields of `BlockSums`, because there the block of time is the independent unit.
    blocks: dict[str, list[float]] = field(default_factory=dict)

    def add(self, collided: bool, seconds: float) -> None:
        """Count one more leg."""
        self.legs += 1
        self.collisions += collided
        self.seconds += seconds
        self.squared_seconds += seconds**2


@dataclass(frozen=True)
class Comparison:
    """Both intervals show sampling error at the level of the test."""

    name: str
    predicted: float
    predicted_interval: tuple[float, float]
    observed: float
    observed_interval: tuple[float, float]
    p_value: float
    agrees: bool

    @classmethod
    def unpack(cls, row: Mapping[str, Any]) -> "Comparison":
        """From JSON, in which infinity is text."""
        numbers: dict[str, Any] = {key: tuple(map(float, row[key])) for key in row if key.endswith("_interval")}
        return cls(**{**row, **numbers, "predicted": float(row["predicted"])})


@dataclass(frozen=True)
class Verdict:
    """A run's comparisons with what was predicted for it."""

    tally: Tally
    comparisons: list[Comparison]
    level: float  # of each comparison
    bundle: str = ""
    caveats: list[str] = field(default_factory=list)
    unpredicted: dict[str, float] = field(default_factory=dict)  # what else was seen, by name
    weakness: str = ""  # why agreeing says little, if it does

    @property
    def agrees(self) -> bool:
        """Whether every comparison does."""
        return all(comparison.agrees for comparison in self.comparisons)

    def describe(self) -> str:
        """As the commands print it."""
        lines = [f"{self.tally.legs:,} legs, with {100 * (1 - self.level):g} % intervals"]
        for row in self.comparisons:
            lines.append(
                f"  {row.name}: predicted {_spelt(row.predicted, row.predicted_interval)}, "
                f"observed {_spelt(row.observed, row.observed_interval)}, "
                f"p = {row.p_value:.2g}: {'agrees' if row.agrees else 'disagrees'}"
            )
        lines += [f"  {name}: observed {value:.5g}" for name, value in self.unpredicted.items()]
        lines += [f"  note: {caveat}" for caveat in self.caveats]
        conclusion = f"The simulation {'AGREES' if self.agrees else 'DISAGREES'} with the prediction."
        return "\n".join([*lines, f"{conclusion} {self.weakness}" if self.agrees and self.weakness else conclusion])

    def pack(self) -> dict[str, Any]:
        """As verdict.json holds it."""
        stored = {"agrees": self.agrees, **dataclasses.asdict(self)}
        if not self.tally.blocks:  # the paper's world has none of these
            del stored["unpredicted"], stored["weakness"], stored["tally"]["blocks"]
        return stored

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Verdict":
        """The reverse of `pack`."""
        comparisons = [Comparison.unpack(row) for row in stored["comparisons"]]
        tally, of_a_crowd = Tally(**stored["tally"]), (stored.get("unpredicted", {}), stored.get("weakness", ""))
        return cls(tally, comparisons, stored["level"], stored["bundle"], stored["caveats"], *of_a_crowd)


def observed_values(sums: Array) -> dict[str, Array]:
    """Each of `QUANTITIES`, from rows (n, 4) with the fields of a `Tally`."""
    return {"collision_free": 1 - sums[:, 1] / sums[:, 0], "leg_time": sums[:, 2] / sums[:, 0]}


def check_simulable(bundle: Bundle) -> None:
    """Raise unless the bundle's controller can drive the simulated robot."""
    policy = bundle.policy
    if not bundle.simulated:
        raise InputError("the bundle predicts nothing that the simulation measures: its study has no `simulation`")
    if policy.state_names:
        raise InputError(f"the controller reads {', '.join(policy.state_names)}, which the simulation does not have")
    if not bundle.world and policy.clear_action in (None, policy.safe_action):
        raise InputError("the simulation needs a `clear_action` that drives when no agent is nearby")
    if not bundle.world and math.prod(bundle.perceiver().network.input_shape) != len(FEATURES):
        raise InputError(f"the simulation needs a network that takes {', '.join(FEATURES)}")


def judge_bundle(bundle: Bundle, tally: Tally) -> Verdict:
    """Compare the legs with the bundle's own predictions."""
    predictions = {quantity: bundle.predictions[name] for quantity, name in bundle.simulated.items()}
    return dataclasses.replace(judge(predictions, tally), bundle=bundle.id, caveats=bundle.policy.caveats)


def judge(predictions: Mapping[str, Prediction], tally: Tally, *, controllers: int = 1) -> Verdict:
    """Compare each of `QUANTITIES` that is predicted, with Bonferroni's correction for them and for `controllers`."""
    level = SIGNIFICANCE / (len(predictions) * controllers)
    tests = {"collision_free": _compare_collisions, "leg_time": _compare_times}
    return Verdict(
        tally, [tests[name](predictions[name], tally, level) for name in QUANTITIES if name in predictions], level
    )


def _compare_collisions(prediction: Prediction, tally: Tally, level: float) -> Comparison:
    """An exact test: the count is binomial, at a rate that is beta-distributed around the prediction."""
    legs, count, error = tally.legs, tally.collisions, prediction.standard_error
    rate = min(max(1 - prediction.value, 0.0), 1.0)
    if error > 1e-9:
        # A rate predicted from a count of zero is not zero: under Jeffreys's prior its mean is error / √2.
        mean = min(max(rate, error / math.sqrt(2)), 1 - error / math.sqrt(2))
        size = max(mean * (1 - mean) / error**2 - 1, 1e-3)  # of the beta with that mean and standard error
        shape = (mean * size, (1 - mean) * size)
        expected, (low, high) = stats.betabinom(legs, *shape), stats.beta.interval(1 - level, *shape)
    else:
        expected, low, high = stats.binom(legs, rate), rate, rate
    smaller_tail = max(0.0, min(expected.cdf(count), expected.sf(count - 1)))
    p_value = float(min(1.0, 2 * smaller_tail))
    seen = stats.binomtest(count, legs).proportion_ci(1 - level)
    interval = (min(float(low), rate), float(high))
    return Comparison("collision rate", rate, interval, count / legs, (seen.low, seen.high), p_value, p_value >= level)


def _compare_times(prediction: Prediction, tally: Tally, level: float) -> Comparison:
    """A z-test, in which the errors of the mean and of the prediction add up."""
    mean, value = tally.seconds / tally.legs, prediction.value
    variance = max(tally.squared_seconds - tally.legs * mean**2, 0.0) / max(tally.legs - 1, 1)
    if math.isfinite(value):
        # A short run may hold no wait at all. If the prediction is right, its delays vary at least this much.
        variance = max(variance, WAIT_SECONDS * (value - FREE_LEG_SECONDS))
    error, reach = math.sqrt(variance / tally.legs), float(stats.norm.isf(level / 2))
    joint_error = max(math.hypot(error, prediction.standard_error), 1e-9)
    p_value = float(2 * stats.norm.sf(abs(mean - value) / joint_error))
    return Comparison(
        "seconds per leg",
        value,
        (value - reach * prediction.standard_error, value + reach * prediction.standard_error),
        mean,
        (mean - reach * error, mean + reach * error),
        p_value,
        p_value >= level,
    )


def _spelt(value: float, interval: tuple[float, float]) -> str:
    return f"{value:.5g} [{interval[0]:.5g}, {interval[1]:.5g}]"
