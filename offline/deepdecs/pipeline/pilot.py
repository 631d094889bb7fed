"""A rehearsal of the synthesis on a small part of the evidence. The rest has no say in it, and can bound its result."""

import dataclasses
import functools
import math

import numpy as np
from scipy.special import ndtri

from deepdecs.feedback import quietly
from deepdecs.intervals.anchor import REGION_SHARE, AnchoredBounds
from deepdecs.intervals.uncertain import Bounds
from deepdecs.pipeline.measured_model import MeasuredModel
from deepdecs.quantify.evidence import Evidence
from deepdecs.quantify.splitting import split_evidence
from deepdecs.synthesis.results.front import Front, SearchInterrupted
from deepdecs.synthesis.search.strategy import SearchOptions
from deepdecs_ros.errors import InfeasibleError, InputError

_SHARE = 0.2
#: With fewer inputs of some class, or fewer groups, too little would be left for either part.
_LEAST_INPUTS, _LEAST_GROUPS = 25, 10
#: The intervals come out about this much wider than the normal ones of the large part.
_SLACK = 1.3
_STREAM = 30


class Pilot:
    """Of a measured model with evidence. It searches only when its front is first asked for."""

    def __init__(self, model: MeasuredModel, options: SearchOptions) -> None:
        assert model.evidence, "a pilot needs evidence to split"
        self._model, self._evidence = model, model.evidence
        self._options = dataclasses.replace(options, checkpoint=None, recheck_seconds=0, thorough=False)

    @property
    def is_worthwhile(self) -> bool:
        """Whether it can serve, and has enough evidence. Looks that are alike within their groups count for less."""
        evidence, uncertain = self._evidence, self._model.uncertain
        bounded = [row for row in range(len(self._model.aims)) if uncertain.has_interval(row)]
        return (
            evidence.counts.sum(axis=(0, 2)).min() >= _LEAST_INPUTS * uncertain.numbers.design_effect
            and (evidence.groups or _LEAST_GROUPS) >= _LEAST_GROUPS
            and bool(bounded)
            and all(map(uncertain.is_quick, bounded))
        )

    @functools.cached_property
    def front(self) -> Front | None:
        """By the small part's estimates. None if that part lacks a class, or no controller meets the constraints."""
        small, _ = self._parts
        assert small.evidence
        if not small.evidence.counts.sum(axis=(0, 2)).all():
            return None
        try:
            with quietly():
                return small.front(self._options)
        except (InfeasibleError, InputError):  # such as a division by a rate that this part measures as 0
            return None
        except SearchInterrupted:
            raise KeyboardInterrupt from None  # this is not the study's own front

    def margin(self, point: int, row: int, confidence: float) -> float:
        """About how far the interval of a controller like this point of the pilot's front will reach."""
        assert self.front, "there is no such point"
        (found,) = self._parts[0].uncertain.estimates(self.front.controllers[point], [row], confidence)
        error_on_the_rest = found.standard_error * math.sqrt(_SHARE / (1 - _SHARE))
        return float(_SLACK * -ndtri((1 - confidence) / 2) * error_on_the_rest)

    def bounds(self, anchor: int | None, confidence: float, ends: int) -> Bounds:
        """For every controller of the measured model, and tight near the `anchor`, a point of the pilot's front.

        Each interval holds at the confidence, and so do any `ends` of their ends together.
        """
        if anchor is None or self.front is None:
            # The data decided that there is no anchor, so the anchor's share of the risk cannot be taken back.
            return self._model.uncertain.bounds_at(1 - REGION_SHARE * (1 - confidence))
        small, rest = self._parts
        held_out = small.uncertain.filled_with(rest)
        return AnchoredBounds(self._model.uncertain, self.front.controllers[anchor], held_out, confidence, ends)

    @functools.cached_property
    def _parts(self) -> tuple[MeasuredModel, Evidence]:
        small, rest = split_evidence(self._evidence, _SHARE, np.random.default_rng([self._options.seed, _STREAM]))
        return dataclasses.replace(self._model, evidence=small), rest
