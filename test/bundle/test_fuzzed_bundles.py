"""Whatever a bundle's JSON holds, it is refused or the monitors can run it. FUZZ_SECONDS=600 runs this for longer."""

import contextlib
import copy
import dataclasses
import itertools
import json
import os
import random
import time

import numpy as np
import pytest

from deepdecs_ros.bundle.contents import Bundle, checksum, sha256, zip_parts
from deepdecs_ros.bundle.promises import Limit, ParametricChain, Promise
from deepdecs_ros.errors import InputError
from deepdecs_ros.monitors.drift import DriftTest
from deepdecs_ros.monitors.legs import Block
from deepdecs_ros.monitors.runner import monitor_of
from support.promises import missing_bundle, site_bundle

VALUES = [None, True, "", "nan", "inf", "é", -1, 0, 1, 3, 0.5, 1e-320, 1e308, 2**63 - 1, 10**30, [], [0], [[1]], {}]
_QUICK_ROUNDS = 150


def with_a_chain():
    bundle = missing_bundle(groups=1000)
    groups = np.broadcast_to([[0, 1], [2, 3]], bundle.counts.shape)
    edges = [np.array(part) for part in ([0, 0, 1], [1, -1, 0], [0, 2, -1], [0.9, 0.1, 1.0])]
    promise = Promise(0.02, True, False, (Limit("a limit", 0.2, True),), ParametricChain(groups, *edges, 5, False))
    return dataclasses.replace(bundle, promises={"misses": promise})


def mutate(document, chance):
    """Change, remove or repeat one value, at any depth."""
    holder, key = None, None
    while isinstance(document, list | dict) and document and (holder is None or chance.random() < 0.85):
        holder, key = document, chance.choice(list(document) if isinstance(document, dict) else range(len(document)))
        document = holder[key]
    how = chance.random()
    if how < 0.8:
        holder[key] = copy.deepcopy(chance.choice(VALUES))
    elif how < 0.9 and isinstance(holder, list):
        holder.append(document)
    else:
        del holder[key]


def mutant_of(parts, chance):
    """With checksums that match, so that the change gets past them."""
    parts = dict(parts)
    changed = chance.choice(["perception.json", "counts.json", "controller.json", *["evidence.json"] * 3])
    document = json.loads(parts[changed])
    mutate(document, chance)
    parts[changed] = json.dumps(document).encode()
    links = {"counts.json": "perception", "controller.json": "counts", "evidence.json": "controller"}
    link = checksum({name: part for name, part in parts.items() if name not in links})
    for name, key in links.items():
        parts[name] = json.dumps(json.loads(parts[name]) | {key: link}).encode()
        link = sha256(parts[name])
    manifest = {"format": 2, "sha256": {name: sha256(part) for name, part in parts.items()}}
    return zip_parts(parts | {"manifest.json": json.dumps(manifest).encode()})


def use(bundle):
    assert bundle.id and len(bundle.policy.describe()) == len(bundle.policy.table)
    monitor, drift = monitor_of(bundle), DriftTest.of(bundle)
    if bundle.world:
        monitor.add_blocks([Block(0, 0.0, 1, 0, people=1.0)] * 3)
    else:
        monitor.add_draws(np.arange(100) % bundle.counts.size)
    for _ in range(25):
        drift.observe(0, 0)
    json.dumps([monitor.describe(), monitor.alarm, monitor.pack(), drift.describe()])
    bundle.perceiver()


@pytest.mark.parametrize("make", [missing_bundle, site_bundle, with_a_chain])
def test_a_changed_bundle_is_refused_or_usable(make, tmp_path):
    original, path = make(), tmp_path / "mutant"
    use(original)
    parts, deadline = original._parts(), time.monotonic() + float(os.environ.get("FUZZ_SECONDS", 0)) / 3
    seeds = itertools.takewhile(lambda seed: seed < _QUICK_ROUNDS or time.monotonic() < deadline, itertools.count())
    used = 0
    for seed in seeds:
        path.write_bytes(mutant_of(parts, random.Random(seed)))
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            use(Bundle.load(path))
            used += 1
    assert 0 < used < seed
