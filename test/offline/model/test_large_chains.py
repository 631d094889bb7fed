"""Chains that are too large for fractions and hard for iteration, and the shared cases of their kind."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import sparse

from benchmarks.model_size import CHAINS, QUERY
from deepdecs import InputError, check, synthesise
from deepdecs.model.queries import linear, storm
from support.command import deepdecs


@pytest.mark.parametrize("name", ["long_walk", "interval_model", "paynt_holes"])
def test_the_shared_cases(shared, name, tmp_path, monkeypatch):
    case = shared / "cases" / "studies" / name
    expected = json.loads((case / "expected.json").read_text())
    command, model, *rest = expected["command"]
    monkeypatch.chdir(tmp_path)
    result = deepdecs(command, case / model, *rest)
    if name == "interval_model":
        assert result.code == 2
        assert "line 4: interval probabilities" in result.err
    else:
        assert float(result.out.split()[-1]) == pytest.approx(expected["value"], rel=1e-10)


@pytest.mark.parametrize(("name", "states"), [("restarts", 3000), ("square", 3000), ("expander", 3000)])
def test_hard_chains_have_their_known_values(write, name, states):
    text, right = CHAINS[name](states)
    model = write("m.pm", text)
    assert check(model, [QUERY], constants={"x": 0.75}) == [pytest.approx(right, rel=1e-10)]
    front = synthesise(model, objectives=[("max", QUERY)], ranges={"x": (0.5, 1)}, grid=0.5)
    assert front.values[0, 0] == pytest.approx(right, rel=1e-10)


def test_rewards_and_the_long_run_on_a_long_walk(write):
    """It is reflected at both ends, so it spends the same time in each state."""
    model = write(
        "m.pm",
        "dtmc module m s : [0..20000]; [] true -> 0.5:(s'=min(s+1,20000)) + 0.5:(s'=max(s-1,0)); endmodule "
        "rewards true : s; endrewards",
    )
    values = check(model, ["T=? [F s=20000]", "S=? [s<5]", "R=? [S]", "R=? [C]"])
    assert values == pytest.approx([20000 * 20001, 5 / 20001, 10000, np.inf], rel=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_floating_point_gives_storms_fractions_in_every_state(write, monkeypatch, seed):
    random = np.random.default_rng(seed)
    commands = [
        f"[] s={state} -> 0.25:(s'={near}) + 0.749999:(s'={far}) + 1e-6:(s'={rare});"
        for state in range(24)
        for near, far, rare in [random.integers(state // 4 * 4, min(state // 4 * 4 + random.choice([4, 9]), 24), 3)]
    ]
    rewards = "rewards s<16 : s; [] s=3 : 2; endrewards"
    model = write("m.pm", f"dtmc module m s : [0..23]; {' '.join(commands)} endmodule {rewards} init true endinit")
    values = ["P=? [s!=9 U s=21]", "P=? [G s!=13]", "R=? [F s>=19]", "R=? [C]", "R=? [S]", "S=? [s=22 | s=5]"]
    values += ["P=? [G F s=22]", "P=? [(s<9 U X s=9) | F G s>21]", "P=? [G (s=2 => F<=3 s>5)]"]
    queries = [f"filter(state, {value}, s={state})" for value in values for state in range(24)]
    exact = check(model, queries)
    monkeypatch.setattr(storm, "_EXACT_TRANSITIONS", 0)
    assert check(model, queries) == pytest.approx(exact, rel=1e-11, abs=0)


def test_ltl_and_conditions_on_a_long_walk(write):
    """From 1, it reaches n before 0 with probability 1/n, and then takes (n² - 1)/3 steps."""
    queries = ['P=? [G F "goal"]', 'P=? [F "goal" || F s=100]', 'T=? [F s=300 || F "goal"]']
    values = check(write("m.pm", CHAINS["walk"](20_001)[0]), queries, constants={"x": 1})
    assert values == pytest.approx([1 / 20_000, 100 / 20_000, (300**2 - 1) / 3], rel=1e-10)


def test_bicgstab_gives_the_values_of_elimination(monkeypatch):
    random = np.random.default_rng(0)
    weights = sparse.random_array((300, 300), density=0.03, format="csr", random_state=0) + sparse.eye_array(300, k=1)
    matrix, rewards = sparse.csr_array(sparse.diags_array(1 / weights.sum(axis=1)) @ weights), random.random(300)
    eliminated = linear.expected_reward(matrix, np.arange(300) < 299, rewards)
    monkeypatch.setattr(linear, "QUICK_WORK", 0)
    monkeypatch.setattr(linear, "MAX_WORK", 0)
    assert linear.expected_reward(matrix, np.arange(300) < 299, rewards) == pytest.approx(eliminated, rel=1e-10)
    monkeypatch.setattr(linear, "_MAX_ITERATIONS", 1)
    with pytest.raises(linear.Unsolved):
        linear.expected_reward(matrix, np.arange(300) < 299, rewards)


@pytest.mark.parametrize(
    ("name", "query", "message"),
    [("walk", 'P=? [F<=100000000 "goal"]', "past the limit"), ("square", 'P>=0.25 [F "goal"]', "past its limit")],
)
def test_what_would_take_hours_is_refused(write, name, query, message):
    with pytest.raises(InputError, match=message):
        check(write("m.pm", CHAINS[name](10_000)[0]), [query], constants={"x": 1})


def test_ctrl_c_ends_a_command_that_is_inside_storm(write):
    script = (
        "import sys, stormpy; from deepdecs.cli import main; solve = stormpy.model_checking\n"
        "stormpy.model_checking = lambda *a, **k: print(flush=True) or solve(*a, **k); sys.exit(main())"
    )
    line = ["check", write("m.pm", CHAINS["walk"](3000)[0]), 'P=? [F<=90000000 "goal"]', "--const", "x=1"]
    with subprocess.Popen([sys.executable, "-c", script, *line], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()


def test_a_comparison_that_is_not_linear_is_exact_too(write):
    guard = "s*s*0.1<=0.9 & floor(s*s*0.1*(1/s)*10)=3 & min(0.1*s,1/s)=0.3 & 0.1/(s-4)<0"
    model = write("m.pm", f"dtmc module m s : [1..3] init 3; ok : bool; [] {guard} -> (ok'=true); endmodule")
    assert check(model, ["P=? [F ok]"]) == [1]


def test_the_gain_of_a_loop_that_is_left_once_in_1e15_steps_is_not_missed(write):
    attempt = " ".join(f"[] s={s} -> 1e-5:(s'={to}) + (1-1e-5):(s'=0);" for s, to in ((1, 2), (2, 3), (3, 5)))
    model = write(
        "m.pm",
        f"dtmc const double x; const double y; module m s : [0..7]; [] s=0 -> x:(s'=1) + (1-x):(s'=4); {attempt} "
        "[] s=4 -> y:(s'=6) + (1-y)/2:(s'=7) + (1-y)/2:(s'=5); endmodule",
    )
    assert synthesise(model, objectives=[("max", "P=? [F s=5]")], budget=2).values[0, 0] == 1
