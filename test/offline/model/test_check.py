import math
import re
from fractions import Fraction

import pytest

from deepdecs import InputError, check
from support.command import deepdecs
from support.models import RETRY

GOAL = 'P=? [F "goal"]'


def model(*commands, variable="s : [0..2] init 0;", more=""):
    return "\n".join(["dtmc", "module m", variable, *commands, "endmodule", 'label "goal" = s=2;', more])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (model("[] s=0 -> (s'=1);", "[] s=1 -> 0.75:(s'=2) + 0.75:(s'=0);"), "line 5: probabilities sum to 1.5"),
        (model("[] s=0 -> 0.3:(s'=1) + 0.3:(s'=2);"), "line 4: probabilities sum to 0.6"),
        (model("[] s=0 -> 1.5:(s'=1) + -0.5:(s'=2);"), "line 4: a probability outside 0..1"),
        (model("[] s<2 -> (s/2):(s'=2) + 0.5:(s'=1);"), "line 4: probabilities sum to 0.5"),
        (model("[] true -> (s'=2);", variable="s : [1..2] init 5;"), "`s` starts at 5, outside 1..2"),
        (model("[] true -> (s'=s+1);"), "line 4 takes `s` to 3, outside 0..2"),
        (model("[] true -> (s'=s-1);"), "line 4 takes `s` to -1, outside 0..2"),
        (model("[] true -> true;", variable="s : [0..2]; pta : bool;"), "line 3: `pta` is a reserved word"),
        (model("[] true -> (s'=2);", "[] speed=1 -> true;"), "line 5: unknown variable speed"),
        (model("[] s=0 -> (1/s):(s'=1) + 0:(s'=2);"), "line 4: a division by zero"),
        (model("[] true -> (s'=2)"), "line [45]"),
        (model("[] true -> (s'=2);").replace("dtmc", "mdp"), "must be a dtmc"),
        (model("[] s=0 => s=1 => s=2 -> true;"), "line 4: tools differ"),
        (model("[] true -> true;", more="const int n = 5/2;"), "line 7: the integer n is 5/2"),
        (model("[] true -> true;", more="formula f = g; formula g = f;"), "line 7: the formula f uses itself"),
        (model("[] true -> true;").replace("endmodule", "endmoduleinit s<2 endinit"), "put a space after `endmodule`"),
        ("", "model.pm"),
    ],
)
def test_a_faulty_model_is_refused_with_its_place(write, text, message):
    result = deepdecs("check", write("model.pm", text), GOAL)
    assert (result.code, result.out) == (2, "")
    assert re.search(message, result.err)
    assert "model.pm" in result.err
    assert len(result.err.splitlines()) == 1


def test_a_fault_in_a_state_that_is_never_reached_does_not_matter(write):
    assert check(write("model.pm", model("[] s=0 -> (s'=2);", "[] s=1 -> (s'=s+7);")), [GOAL]) == [1.0]


@pytest.mark.parametrize(("x", "printed"), [(1, "0.0\ninf\n"), (0.5, "1.0\n2.0\n"), (0, "1.0\n1.0\n")])
def test_values_where_an_edge_vanishes(write, x, printed):
    assert deepdecs("check", write("m.pm", RETRY), GOAL, 'R=? [F "goal"]', "--const", f"x={x}").out == printed


@pytest.mark.parametrize(
    ("constants", "message"),
    [({"x": 1.2}, "a probability outside 0..1"), ({}, "no value for x"), ({"xx": 1}, "did you mean 'x'")],
)
def test_bad_constants(write, constants, message):
    with pytest.raises(InputError, match=message):
        check(write("m.pm", RETRY), [GOAL], constants=constants)


def test_negative_rewards_are_computed(write):
    text = model("[] s<2 -> 0.5:(s'=s+1) + 0.5:true;", more="rewards s<2 : -3; endrewards")
    assert check(write("m.pm", text), ['R=? [F "goal"]']) == [-12]


def test_rewards_without_names_go_by_their_numbers(write):
    text = model("[] true -> (s'=2);", more="rewards true : 3; endrewards rewards true : 4; endrewards")
    assert check(write("m.pm", text), ['R=? [F "goal"]', 'R{2}=? [F "goal"]']) == [3, 4]


def test_a_state_reward_in_a_deadlock_gets_a_warning_because_prism_differs(write):
    stuck = model("[] s=0 -> (s'=2);", more="rewards true : 1; endrewards")
    result = deepdecs("check", write("m.pm", stuck), "R=? [C<=5]")
    assert result.out == "1.0\n"
    assert "Add a self-loop" in result.err
    looped = stuck.replace("endmodule", "[] s=2 -> true; endmodule")
    assert deepdecs("check", write("m.pm", looped), "R=? [C<=5]")[1:] == ("5.0\n", "")


def test_every_operator(write):
    queries = {
        "P=? [X s=1]": 0.25,
        "P=? [F<=2 s=1]": 0.4375,
        "P=? [s=0 U<2 s=1]": 0.25,
        "P=? [G s=0]": 0,
        "P=? [G<=2 s=0]": 0.5625,
        "P=? [X P>=1 [X s=1]]": 0.25,
        "P=? [F P>0.5 [G<=2 s=0]]": 1,
        "R=? [C<=2]": 1.75,
        "P>=0.25 [X s=1]": True,
        "P>0.25 [X s=1]": False,
        'P>0.2 [X s=1] & R{"steps"}<4 [F "goal"]': False,
    }
    assert check(write("m.pm", RETRY), list(queries), constants={"x": "3/4"}) == list(queries.values())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_models_and_properties_as_people_save_them(write, encoding, line_end):
    properties = '// durée\nlabel "start" = s=0;\n"stays": P=? [G<=1 "start"];\n\n"cost": R=? [F "goal"] // fin\n'
    files = [
        write(name, text.replace("\n", line_end).encode(encoding))
        for name, text in (("m.pm", "// größer – é\n" + RETRY), ("m.pctl", properties))
    ]
    assert check(files[0], [files[1]], constants={"x": 0.5}) == [0.5, 2]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ('P=? [F "gaol"]', "did you mean 'goal'"),
        ("P=? [F z=1]", "unknown variable z"),
        ('R{"step"}=? [C<=1]', "did you mean 'steps'"),
        ("P=? [F s=1", "is not closed"),
        ("P=? [F<=999999999 s=1]", "past the limit"),
    ],
)
def test_bad_queries(write, query, message):
    with pytest.raises(InputError, match=message):
        check(write("m.pm", RETRY), [query], constants={"x": 0.5})


def test_too_many_states_are_refused(write, monkeypatch):
    monkeypatch.setattr("deepdecs.model.exploration.explorer.MAX_STATES", 1000)
    with pytest.raises(InputError, match="past the limit of 1,000 states"):
        check(write("m.pm", model("[] true -> (s'=s+1);", variable="s : [0..2000000000];")), [GOAL])


@pytest.mark.parametrize(
    ("name", "constants", "outcome"),
    [
        ("sum_is_two", {}, "line 5: probabilities sum to 2"),
        ("sum_is_short", {}, "line 4: probabilities sum to 0.8"),
        ("starts_out_of_range", {}, "`s` starts at 0, outside 1..3"),
        ("steps_out_of_range", {}, "line 4 takes `s` to 4, outside 0..3"),
        ("reserved_name", {}, "line 3: `ma` is a reserved word"),
        ("edge_vanishes", {"x": 1.2}, "a probability outside 0..1"),
        ("edge_vanishes", {"x": 1}, math.inf),
        ("edge_vanishes", {"x": 0.5}, 2),
        ("goal_may_be_missed", {"x": 0}, 3),
        ("goal_may_be_missed", {"x": 1e-9}, math.inf),
        ("negative_reward", {}, -8),
    ],
)
def test_the_known_traps(shared, name, constants, outcome):
    path = shared / "faults" / f"{name}.pm"
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            check(path, [GOAL], constants=constants)
    else:
        assert check(path, ['R=? [F "goal"]'], constants=constants) == [outcome]


@pytest.mark.parametrize(
    ("name", "query", "constants", "value"),
    [
        ("brp.pm", "P=? [F s=5]", "N=16,MAX=2", 4.2333344e-4),
        ("leader_sync.3-2.prism", 'R=? [F "elected"]', "", 4 / 3),
        ("haddad-monmege.pm", 'P=? [F "Target"]', "N=20,p=0.7", 0.7),
    ],
)
def test_published_benchmarks(shared, name, query, constants, value):
    result = deepdecs("check", shared / "data" / "outside" / name, query, "--const", constants)
    assert float(result.out) == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize("name", ["dtmc_pctl.pm", "dtmc_rewards.pm"])
def test_prisms_own_results(shared, name):
    folder = shared / "data" / "outside"
    stated = re.findall(r"RESULT: (\S+)", (folder / f"{name}.props").read_text())
    expected = [math.inf if text == "Infinity" else float(Fraction(text)) for text in stated]
    assert check(folder / name, [folder / f"{name}.props"]) == pytest.approx(expected, rel=1e-6)


def test_the_authors_property_file_names_a_missing_variable(shared):
    folder = shared / "data" / "robot"
    result = deepdecs("check", folder / "model_perfect_perception.pm", folder / "robot.pctl", "--const", "x1=0,x2=1")
    assert re.search(r"robot.pctl: line \d.*unknown variable s", result.err)
