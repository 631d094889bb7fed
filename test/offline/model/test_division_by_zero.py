"""Wherever it stands, a division by zero names its line, and never reaches Storm, which it would kill."""

import pytest

from deepdecs import InfeasibleError, InputError, check, synthesise

SLOTS = {
    "constant": "1", "formula": "1", "high": "2", "start": "0", "guard": "1", "probability": "1", "value": "1",
    "label": "1", "reward_guard": "1", "reward": "1",
}  # fmt: skip
MODEL = """dtmc
const zero = 0;
const double c = {constant};
formula f = {formula};
module m
  s : [0..floor({high})]
    init floor({start});
  [] s=0 & {guard}>0 -> (s'=1);
  [] s=1 -> {probability}*c:(s'=2);
  [] s=2 & f>0 -> (s'=1+floor({value}));
endmodule
label "end" = s=2 & {label}>0;
rewards {reward_guard}>0 : 0;
  true : {reward}; endrewards
"""
LINES = dict(zip(SLOTS, (3, 4, 6, 6, 8, 9, 10, 12, 13, 14), strict=True))
QUERY = 'R=? [F "end"]'


def model(**filled):
    return MODEL.format(**SLOTS | filled)


@pytest.mark.parametrize("slot", SLOTS)
@pytest.mark.parametrize("fault", ["1/0", "1/zero", "mod(1,zero)", "pow(zero,-1)", "1/(s-s)", "mod(1,s-s)"])
def test_in_a_model(write, slot, fault):
    if slot in ("constant", "high", "start"):
        fault = fault.replace("s-s", "zero-zero")
    with pytest.raises(InputError, match="a division by zero") as raised:
        check(write("m.pm", model(**{slot: fault})), [QUERY])
    assert f"m.pm: line {LINES[slot]}" in str(raised.value)


@pytest.mark.parametrize(
    "query",
    [
        "P=? [F 1/s>0]",
        "P=? [F<=1/0 s=1]",
        "P>1/zero [F s=1]",
        "P=? [F mod(2,s)=0]",
        "1/P=? [X s=2]",
        "filter(sum, 1/s)",
    ],
)
def test_in_a_query(write, query):
    with pytest.raises(InputError, match=r"m\.props: line 2: .*a division by zero"):
        check(write("m.pm", model()), [write("m.props", f"{QUERY}\n{query}")])


def test_a_branch_that_is_not_taken_does_not_matter(write):
    text = model(constant="zero=0 ? 1 : 1/zero", reward="s=0 ? 5 : 1/s", guard="(s=0 | 1/s>9 ? 1 : 0)")
    assert check(write("m.pm", text), [QUERY, "P=? [F s>0 & 2/s=1]"]) == [6, 1]


def test_mod_is_never_negative_as_in_prism(write):
    assert check(write("m.pm", model(reward="mod(s-3,3)")), [QUERY]) == [1]


def test_a_logarithm_is_computed_although_it_is_no_fraction(write):
    assert check(write("m.pm", model(reward="log(s+2,2)")), [QUERY]) == [pytest.approx(2.5849625)]


def test_an_integer_cannot_be_given_a_fraction(write):
    with pytest.raises(InputError, match=r"line 10 takes `s` to 0\.5, which must be a whole number"):
        check(write("m.pm", model().replace("1+floor(1)", "s/4")), [QUERY])


def test_a_parameter_that_divides_by_zero_is_no_controller(write, caplog):
    path = write("m.pm", model(reward="1/(x-1)") + "const int x;")
    front = synthesise(path, objectives=[("max", QUERY)], ranges={"x": (0, 3)})
    assert (front.controllers, front.values.tolist()) == ([{"x": 2}], [[2]])
    with pytest.raises((InputError, InfeasibleError), match="line 14: a division by zero"):
        synthesise(path, objectives=[("max", QUERY)], ranges={"x": (1, 1)})


def test_in_a_query_of_synthesis(write):
    path = write("m.pm", model(reward="x", label="1/(s-2)") + "const int x;")
    with pytest.raises(InputError, match=r"a division by zero.*line 12"):
        synthesise(path, objectives=[("max", QUERY)], ranges={"x": (0, 3)})
