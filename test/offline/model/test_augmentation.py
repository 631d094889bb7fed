import re

import numpy as np
import pytest
import stormpy
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from deepdecs import InputError, augment, check, synthesise
from deepdecs.model.exploration.explorer import first_fault
from deepdecs.model.language.expressions import names
from deepdecs.model.language.parser import parse_program
from deepdecs.model.language.source import with_constants
from deepdecs.synthesis.search.strategy import SearchOptions
from support import CONFIG
from support.command import deepdecs
from support.models import ROBOT_CONSTANTS, ROBOT_MODEL, SAFE, TIME, robot_by_hand, robot_design, storm_values

MATRICES = "30 10\n5 15\n50 10\n0 20\n"


def counts_of(outcomes):
    shapes = st.sampled_from(outcomes).map(lambda count: (count, 2, 2))
    return arrays(int, shapes, elements=st.integers(0, 40)).filter(lambda counts: counts.sum(axis=(0, 2)).all())


def a_controller(model, seed):
    """Its parameters by name, and the chance of waiting for each (outcome, predicted class)."""
    outcomes = len(model.evidence.counts)
    table = np.random.default_rng(seed).choice([0, 0.2, 0.7, 1], (outcomes, 2))
    suffixes = [f"Verif{outcome}" for outcome in range(outcomes)] if outcomes > 1 else [""]
    return {f"x{seen + 1}{suffixes[v]}": float(wait) for (v, seen), wait in np.ndenumerate(table)}, table


def as_perfect_controller(counts, table):
    return np.einsum("vkp,vp->k", counts, table) / counts.sum(axis=(0, 2))


@given(counts_of([1, 2, 4, 8]), st.integers(0, 999))
def test_theorem_1_the_result_is_a_dtmc_whose_controller_never_reads_k(counts, seed):
    model = robot_design(counts)
    read = names(*(e for command in model.program.modules["Controller"] for e in command.expressions))
    assert "k_hat" in read
    assert "k" not in read
    assert first_fault(parse_program(with_constants(model.program.source, a_controller(model, seed)[0]))) is None


@given(counts_of([1, 2, 4]), st.integers(0, 999))
def test_lemma_1_and_theorem_2_a_perfect_perception_controller_does_the_same(counts, seed):
    model, queries = robot_design(counts), [SAFE, TIME, 'P=? [F<=11 "done"]', 'R{"time"}=? [C<=20]']
    controller, table = a_controller(model, seed)
    x1, x2 = np.clip(as_perfect_controller(counts, table), 0, 1)
    found = storm_values(model.program, queries, controller)
    assert found == pytest.approx(storm_values(model.perfect, queries, {"x1": x1, "x2": x2}), rel=1e-9)
    assert found[:2] == pytest.approx(robot_by_hand(x1, x2), rel=1e-9)


@given(counts_of([4]))
def test_theorem_4_another_verifier_never_makes_the_front_worse(counts):
    model, options = robot_design(counts), SearchOptions(grid=0.5, recheck_seconds=0)
    richer, poorer = (one.front(options).values * [-1, 1] for one in (model, model.with_verifiers(["v1"])))
    assert all((richer <= point + 1e-9).all(axis=1).any() for point in poorer)


def test_the_file_keeps_the_users_comments_and_loads_in_storm(write, tmp_path):
    out = tmp_path / "out.pm"
    augment(ROBOT_MODEL, write("m.txt", MATRICES), out, constants=ROBOT_CONSTANTS)
    text = out.read_text()
    assert "// 1 clear, 2 collision course" in text
    assert "const double p_2_as_1_v0 = 5/40;" in text
    assert max(map(len, text.splitlines())) <= 120
    assert len(stormpy.parse_prism_program(out).modules) == 4


def test_any_layout_and_any_names(write, tmp_path):
    text = re.sub(r"//.*", "", ROBOT_MODEL.read_text())
    text = text.replace("x2:(wait'=true) + (1-x2)", "hold:(wait'=true) + (1-hold)") + "formula hold = x2;"
    text = re.sub(r"\bk\b", "scene", " ".join(text.split())).replace("t_wait", "v1")
    augment(write("line.pm", text), write("m.txt", MATRICES), tmp_path / "out.pm", constants=ROBOT_CONSTANTS)
    controller = {"x1Verif0": 0.5, "x2Verif0": 1, "x1Verif1": 0, "x2Verif1": 0.5}
    assert check(tmp_path / "out.pm", [SAFE, TIME], constants=controller) == pytest.approx(robot_by_hand(0.3, 0.6875))


def test_the_input_is_never_overwritten(write):
    path = write("model.pm", ROBOT_MODEL.read_text())
    assert deepdecs("augment", path, write("m.txt", MATRICES), path).code == 2
    assert path.read_text() == ROBOT_MODEL.read_text()


def test_matrices_of_another_size_are_refused(tmp_path):
    with pytest.raises(InputError, match="3 columns, and the model has 2 classes"):
        augment(ROBOT_MODEL, CONFIG / "driver" / "matrices.txt", tmp_path / "out.pm")
    assert not list(tmp_path.iterdir())


def test_a_broken_turn_rule_gets_a_warning_with_line_and_cure(write, tmp_path):
    text = ROBOT_MODEL.read_text().replace("[monitor] t=2", "[monitor] true")
    line = text[: text.index("[monitor] true")].count("\n") + 1
    result = deepdecs("augment", write("model.pm", text), write("m.txt", MATRICES), tmp_path / "out.pm")
    assert result.code == 0
    assert re.search(rf"warning: .*model.pm: line {line} breaks the turn rules.*add `t=2` to its guard", result.err)


@pytest.mark.parametrize(("study", "size"), [("robot", 2), ("sorter", 2), ("driver", 3)])
def test_the_shipped_models_keep_the_turn_rules(write, tmp_path, study, size):
    matrices = write("m.txt", "\n".join(" ".join(map(str, row)) for row in 1 + 8 * np.eye(size, dtype=int)))
    assert deepdecs("augment", CONFIG / study / "model.pm", matrices, tmp_path / "out.pm").err == ""


def test_it_gives_the_values_of_the_authors_augmented_model(shared, tmp_path):
    folder, out = shared / "data" / "robot", tmp_path / "out.pm"
    assert deepdecs("augment", folder / "model_perfect_perception.pm", folder / "conf_v1_v2.txt", out).code == 0
    random = np.random.default_rng(0)
    for _ in range(8):
        controller = {f"x{k}Verif{v}": round(random.random(), 2) for k in (1, 2) for v in range(4)}
        ours, theirs = (check(path, [SAFE, TIME], constants=controller) for path in (out, folder / "model_v1_v2.pm"))
        assert ours == pytest.approx(theirs, rel=1e-9)


def test_the_published_driver_model_is_computed_as_written(shared, caplog):
    path, queries = shared / "data" / "driver", ['R{"risk"}=? [C<=2025]', 'R{"nuisance"}=? [C<=2025]']
    front = synthesise(
        path / "safeSCAD_perfect_perception.pm",
        objectives=[("min", query) for query in queries],
        ranges={"x1": (3, 3), "x2": (7, 7), "x3": (7, 7)},
    )
    assert front.values.tolist() == [pytest.approx([1.57456, 9227.37], rel=5e-6)]
    assert "add `t=2` to its guard" in caplog.text
