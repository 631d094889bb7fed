import itertools
import json
import signal
import time
import types

import distributed
import pytest

from deepdecs import InputError, synthesise
from deepdecs.synthesis.results.pareto import uncovered
from deepdecs.synthesis.search import strategy
from deepdecs.synthesis.search.problem import SearchState
from support import CONFIG
from support.models import DRIVER_GOALS

MATRICES = "31 9 11\n26 25 17\n18 13 17\n53 6 2\n24 30 5\n11 9 41\n"


@pytest.fixture
def search(write):
    matrices = write("m.txt", MATRICES)
    return lambda **options: synthesise(CONFIG / "driver" / "model.pm", matrices=matrices, **DRIVER_GOALS, **options)


def half_way(monkeypatch, action):
    """Run `action` once, when half of the 8⁶ controllers are done."""
    add, pending = SearchState.add, [action]

    def adding(state, found):
        if state.enumerated >= 8**6 // 2 and pending:
            pending.pop()()
        add(state, found)

    monkeypatch.setattr(SearchState, "add", adding)
    return pending


def test_ctrl_c_keeps_the_front_so_far_and_the_search_resumes(search, tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO", "deepdecs")
    whole, out = search(), tmp_path / "out"
    half_way(monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        search(out=out)
    partial = json.loads((out / "front.json").read_text())
    assert partial["method"] == "interrupted"
    assert 8**6 // 2 <= partial["evaluated"] < 8**6
    assert partial["values"]
    resumed = search(out=out)
    assert f"resuming after {partial['evaluated']:,} controllers" in caplog.text
    assert (resumed.csv(), resumed.evaluated) == (whole.csv(), 8**6)
    assert sorted(path.name for path in out.glob("[!.]*")) == ["front.csv", "front.json"]


def test_ctrl_c_leaves_an_earlier_front_whole(search, tmp_path, monkeypatch):
    whole = search(out=tmp_path / "out")
    half_way(monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        search(out=tmp_path / "out")
    assert (tmp_path / "out" / "front.csv").read_text() == whole.csv()
    assert (tmp_path / "out" / "front.partial.csv").is_file()


def test_an_enumeration_that_proves_too_slow_ends_with_the_best_so_far_and_its_gap(search, monkeypatch):
    """The search's clock jumps, as on a machine that has become busy.

    From then on it moves only when it is read. In real seconds, a quick machine would have time to prove the front.
    """
    whole, clock = search(), types.SimpleNamespace(monotonic=time.monotonic)
    monkeypatch.setattr(strategy, "time", clock)
    ticks = itertools.count(time.monotonic() + 849, 0.25)
    half_way(monkeypatch, lambda: setattr(clock, "monotonic", lambda: next(ticks)))
    front = search(budget=900)
    assert front.method == "approximate"
    assert 0 < front.gap < 1
    assert not uncovered(front.bound, whole.values * (1 + 1e-9)).any()


def test_a_cluster_gives_the_same_front_although_a_worker_is_killed(search, monkeypatch):
    local = search()
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        pending = half_way(monkeypatch, cluster.workers[0].process.process._process.kill)
        front = search(cluster=cluster.scheduler_address)
    assert not pending
    assert (front.csv(), front.evaluated) == (local.csv(), 8**6)


def test_a_cluster_address_that_is_none(search):
    with pytest.raises(InputError, match="--cluster nowhere://"):
        search(cluster="nowhere://127.0.0.1")
