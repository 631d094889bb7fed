import numpy as np
import pytest

from deepdecs.quantify.evidence import Sample, split_evidence
from support import memory
from support.models import evidence_of


def test_the_parts_add_up_and_no_group_is_in_both():
    random = np.random.default_rng(0)
    whole = memory.runs(random, [(n % 20, 0.1) for n in range(2000)])[0]
    small, rest = split_evidence(whole, 0.2, random)
    assert (small.groups, rest.groups) == (4, 16)
    assert (small.counts + rest.counts == whole.counts).all()
    for name, sample in whole.samples.items():
        assert small.samples[name].sums + rest.samples[name].sums == pytest.approx(sample.sums)

    def group_sizes(evidence):
        return np.bincount(evidence.tally.groups, evidence.tally.counts).tolist()

    assert sorted(group_sizes(small) + group_sizes(rest)) == sorted(group_sizes(whole))


def test_the_parts_scatter_as_independent_samples_of_their_size_do():
    random, found = np.random.default_rng(0), []
    for _ in range(1500):
        times, hits = random.exponential(1, 500), random.binomial(500, 0.2)
        samples = {
            "time": Sample(np.array([500, times.sum(), times @ times]), 0, 50),
            "share": Sample(np.array([500.0, hits, hits]), 0, 1),
        }
        misses = random.binomial(500, 0.2)
        parts = split_evidence(evidence_of([[[500, 0], [misses, 500 - misses]]], samples), 0.2, random)
        found.append(
            [[*(s.means for s in p.samples.values()), p.counts[0, 1, 0] / p.counts[0, 1].sum()] for p in parts]
        )
    small, rest = np.array(found).transpose(1, 2, 0)
    assert small.var(axis=1) == pytest.approx(np.array([1, 0.16, 0.16]) / 100, rel=0.12)
    assert rest.var(axis=1) == pytest.approx(np.array([1, 0.16, 0.16]) / 400, rel=0.12)
    assert max(abs(np.corrcoef(one, other)[0, 1]) for one, other in zip(small, rest, strict=True)) < 0.08
