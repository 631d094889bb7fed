"""Bounds on a ratio of means that hold at all times at once, by betting.

Each unit of evidence has an amount and an exposure, such as contacts and legs. To refute "the ratio is at most m", a
gambler stakes a share of their capital on each unit's amount − m × exposure. If the claim is true, the game is not in
their favour, and the chance that their capital ever grows 1/α times is at most α (Ville's inequality). The values of m
that are not refuted form a confidence sequence (Waudby-Smith and Ramdas, "Estimating means of bounded random variables
by betting"). Holding it against a tolerated risk follows Podkopaev and Ramdas, "Tracking the risk of a deployed model".

The best share is unknown, so the capital is split among fixed shares. Then the order of the units does not matter to
the interval, and counting how often each kind of unit occurred is all the memory that it needs.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, xlog1py, xlogy

from deepdecs_ros.arrays import Array
from deepdecs_ros.bundle.promises import Limit

#: What each gambler would lose on the worst unit, as a share of their capital. Rare events call for small shares.
_STAKES = np.array([0.9, 0.7, *0.5 ** np.arange(1, 19)])
#: A value within this share of a limit is on it.
ROUNDING = 1e-9
_BISECTIONS = 40
_DOUBLINGS = 40
#: The capital for a late change is released evenly over about this many units, and then ever more slowly.
_RESERVE_UNITS = 1000


class Estimate(NamedTuple):
    seen: float  # NaN before there is anything to estimate it from
    low: float
    high: float


class _Game:
    """One-sided bets that the ratio exceeds a value or, unless `above`, that it is below it.

    `extremes` (kinds, 2) holds the (amount, exposure) corners of the units' convex hull. A bet on below is a bet on
    above with the amounts negated, and the attributes use that sign.
    """

    def __init__(self, extremes: Array, *, above: bool) -> None:
        self._sign = 1 if above else -1
        amounts, self._exposures = extremes[extremes.any(axis=1)].T
        self._amounts = self._sign * amounts
        with np.errstate(divide="ignore"):
            ratios = self._amounts / self._exposures
        self._least, self._most = float(ratios.min()), float(ratios.max())

    @property
    def start(self) -> float:
        """The end of the ratio's range from which this game refutes values."""
        return self._sign * self._least

    def log_gains(self, units: Array, value: float) -> Array:
        """(units, stakes): the logarithm of the factor by which each of `units` (units, 2) changes each capital."""
        claim = self._sign * value
        excess = self._sign * units[:, 0] - claim * units[:, 1]
        return np.asarray(np.log1p(np.outer(excess / self._worst_loss(claim), _STAKES)))

    def _worst_loss(self, claim: float) -> float:
        """At least claim × exposure − amount of any unit. With either bound, gains fall as the claim rises."""
        from_least = (claim - self._least) * self._exposures.max()
        from_most = math.inf
        if self._most < math.inf:
            from_most = (max(claim, self._most) * self._exposures - self._amounts).max()
        return float(max(min(from_least, from_most), ROUNDING * abs(claim), 1e-30))

    def bound(self, units: Array, counts: Array, risk: float) -> float:
        """The nearest value to the seen one that is refuted, when each of `units` occurred `counts` (units,) times."""

        def refuted(value: float) -> bool:
            return bool(_log_mean(counts @ self.log_gains(units, value)) >= -math.log(risk))

        amount, exposure = counts @ units
        if not exposure:
            return self.start
        kept, beyond = amount / exposure, self.start
        if math.isinf(beyond):
            candidates = (kept + (kept or 1) * 2.0**power for power in range(_DOUBLINGS))
            beyond = next(filter(refuted, candidates), math.inf)
        for _ in range(_BISECTIONS if math.isfinite(beyond) else 0):
            middle = (kept + beyond) / 2
            kept, beyond = (kept, middle) if refuted(middle) else (middle, beyond)
        return float(beyond)


class _LimitTest:
    """A change detector for one limit: a weighted Shiryaev-Roberts statistic.

    Half the capital is bet from the start, in case the limit never held. That half is gone by the time of a late
    change, so the other half is released gradually to bets that start at each unit. The sum is still a supermartingale.
    After an alarm one stake keeps betting, and the alarm clears when its capital is back at 1.
    """

    def __init__(self, game: _Game, limit: Limit, risk: float) -> None:
        self.limit, self._game, self._threshold = limit, game, -math.log(risk)
        self._value = limit.value + ROUNDING * abs(limit.value) * (1 if limit.upper else -1)
        self.units = 0
        self._log_capitals = np.full(len(_STAKES), math.log(0.5))
        self.ever_broken = False
        self._stake: int | None = None  # of the gambler who bets on
        self._evidence = 0.0  # the logarithm of what they have left

    @property
    def broken(self) -> bool:
        return self._stake is not None

    def add(self, units: Array) -> None:
        gains = self._game.log_gains(units, self._value)
        while len(gains):
            used = self._until_cleared(gains) if self.broken else self._until_broken(gains)
            self.units, gains = self.units + used, gains[used:]

    def _until_broken(self, gains: Array) -> int:
        """capital ← (capital + handout) × gain for each unit, all at once. Returns the number of units used."""
        in_reserve = 0.5 / (1 + np.log1p((self.units + np.arange(len(gains) + 1)) / _RESERVE_UNITS))
        log_releases = np.log(-np.diff(in_reserve))[:, None]
        growth = np.cumsum(gains, axis=0)
        discounted = np.vstack([self._log_capitals, log_releases - (growth - gains)])
        log_capitals = growth + np.logaddexp.accumulate(discounted)[1:]  # (units, stakes)
        refuting = np.flatnonzero(_log_mean(log_capitals) >= self._threshold)
        if not len(refuting):
            self._log_capitals = log_capitals[-1]
            return len(gains)
        # The stake that won most was partly lucky. The next smaller one keeps winning while the change lasts.
        self._stake = min(int(log_capitals[refuting[0]].argmax()) + 1, len(_STAKES) - 1)
        self._evidence, self._log_capitals = self._threshold, np.full(len(_STAKES), -math.inf)
        self.ever_broken = True
        return int(refuting[0]) + 1

    def _until_cleared(self, gains: Array) -> int:
        """Returns the number of units used. Winnings are capped, so that a long fault is not a long warning after."""
        for used, gain in enumerate(gains[:, self._stake].tolist(), 1):
            self._evidence = min(self._evidence + gain, self._threshold)
            if self._evidence <= 0:
                self._stake = None
                return used
        return len(gains)

    def pack(self) -> list[Any]:
        return [self.units, self._log_capitals.tolist(), self._stake, self._evidence, self.ever_broken]

    def restore(self, stored: Sequence[Any]) -> None:
        units, log_capitals, stake, evidence, self.ever_broken = stored
        self.units, self._log_capitals = units, np.array(log_capitals, dtype=float)
        self._stake, self._evidence = stake, evidence


class RatioAlarm:
    """Tests a ratio against its limits. `false_alarms` is the probability of ever rejecting one that holds.

    Units go round-robin to `streams`, and need only be independent within a stream.
    """

    def __init__(self, extremes: Array, limits: Sequence[Limit], *, false_alarms: float, streams: int = 1) -> None:
        self._above, self._below = _Game(extremes, above=True), _Game(extremes, above=False)
        # A limit is never found broken before a tighter one on its side, so each side takes one share of the risk.
        risk = false_alarms / (streams * max(len({limit.upper for limit in limits}), 1))
        self._tests = [
            [_LimitTest(self._above if limit.upper else self._below, limit, risk) for limit in limits]
            for _ in range(streams)
        ]
        self._count = 0

    def add(self, units: Array) -> None:
        """`units` is (units, 2): amounts and exposures."""
        streams = len(self._tests)
        for stream in range(streams):
            self._add_to_stream(stream, units[(stream - self._count) % streams :: streams])
        self._count += len(units)

    def _add_to_stream(self, stream: int, units: Array) -> None:
        for test in self._tests[stream]:
            test.add(units)

    @property
    def broken(self) -> list[Limit]:
        by_limit = zip(*self._tests, strict=True)
        return [tests[0].limit for tests in by_limit if any(test.broken for test in tests)]

    @property
    def ever_broken(self) -> bool:
        return any(test.ever_broken for tests in self._tests for test in tests)

    def pack(self) -> dict[str, Any]:
        return {"watches": [[test.pack() for test in tests] for tests in self._tests]}

    def restore(self, stored: Mapping[str, Any]) -> None:
        for tests, states in zip(self._tests, stored["watches"], strict=True):
            for test, state in zip(tests, states, strict=True):
                test.restore(state)
        self._count = sum(tests[0].units for tests in self._tests if tests)


class RatioEstimator(RatioAlarm):
    """Adds a confidence sequence for the ratio. Units are tallied, so they must take finitely many values."""

    def __init__(
        self, extremes: Array, limits: Sequence[Limit], *, confidence: float, false_alarms: float, streams: int = 1
    ) -> None:
        super().__init__(extremes, limits, false_alarms=false_alarms, streams=streams)
        self._risk = (1 - confidence) / (2 * streams)
        self._tallies: list[Counter[tuple[float, float]]] = [Counter() for _ in range(streams)]

    def _add_to_stream(self, stream: int, units: Array) -> None:
        super()._add_to_stream(stream, units)
        self._tallies[stream].update(map(tuple, units.tolist()))

    def estimate(self) -> Estimate:
        """Each stream bounds the ratio by itself, so the tightest of their bounds holds."""
        low, high, totals = self._above.start, self._below.start, np.zeros(2)
        for tally in filter(None, self._tallies):
            units, counts = np.array(list(tally)), np.array(list(tally.values()))
            low = max(low, self._above.bound(units, counts, self._risk))
            high = min(high, self._below.bound(units, counts, self._risk))
            totals += counts @ units
        if not totals[1]:
            return Estimate(math.nan, low, high)
        seen = float(totals[0] / totals[1])
        return Estimate(seen, min(low, seen), max(high, seen))

    def pack(self) -> dict[str, Any]:
        tallies = [[[*unit, count] for unit, count in tally.items()] for tally in self._tallies]
        return {"tallies": tallies, **super().pack()}

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        self._tallies = [Counter({(row[0], row[1]): row[2] for row in rows}) for rows in stored["tallies"]]
        self._count = sum(tally.total() for tally in self._tallies)


def _log_mean(logs: Array) -> Array:
    """The logarithm of the mean over the last axis, of numbers given by their logarithms."""
    largest = logs.max(axis=-1)
    return np.asarray(largest + np.log(np.exp(logs - largest[..., None]).mean(axis=-1)))


def lower_bound(hits: Array, misses: Array, risk: float) -> Array:
    """Anytime-valid lower bounds on binomial proportions at level `risk`, by Robbins's beta-binomial mixture."""
    too_low, plausible = np.zeros(len(hits)), hits / np.maximum(hits + misses, 1)
    for _ in range(_BISECTIONS):
        middle = (too_low + plausible) / 2
        refuted = is_refuted(middle, hits, misses, risk)
        too_low, plausible = np.where(refuted, middle, too_low), np.where(refuted, plausible, middle)
    return too_low


def is_refuted(share: Array | float, hits: Array, misses: Array, risk: float) -> Array:
    """A share is refuted once the counts are 1/risk times likelier under a Jeffreys mixture of shares than under it."""
    mixture = betaln(hits + 0.5, misses + 0.5) - betaln(0.5, 0.5)
    return np.asarray(mixture - xlogy(hits, share) - xlog1py(misses, -share) >= -math.log(risk))
