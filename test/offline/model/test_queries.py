"""What `check` answers, against values worked out by hand or by listing every path."""

import csv
import itertools
import math
import random
from fractions import Fraction

import pytest

from deepdecs import InputError, check, synthesise
from deepdecs.model.queries import storm
from deepdecs.model.queries.evaluation import Rounded
from deepdecs.model.queries.storm_chain import NeedsExact

#: A gambler with 1 of 3 coins, who wins a third of the games. At the top, a light blinks.
RUIN = """dtmc
const T = 2;
formula rich = s=3;
module m
  s : [0..3] init 1;
  on : bool;
  [play] s>0 & s<3 -> 1/3:(s'=s+1) + 2/3:(s'=s-1);
  [] s=0 -> true;
  [] rich -> 0.5:(on'=!on) + 0.5:true;
endmodule
rewards "games" [play] true : 1; endrewards
rewards "coins" true : s; endrewards
label "over" = s=0 | s=3;
"""


@pytest.fixture(params=["exact", "floating point"])
def arithmetic(request, monkeypatch):
    """Each test runs as for a small model, and as for a large one."""
    if request.param != "exact":
        monkeypatch.setattr(storm, "_EXACT_TRANSITIONS", 0)


def test_the_shared_cases(shared):
    folder = shared / "cases" / "queries"
    rows = list(csv.reader((folder / "expected.tsv").read_text().splitlines()[1:], delimiter="\t", quotechar=None))
    assert rows
    for model, query, right in rows:
        try:
            (value,) = check(folder / model, [query])
            outcome = str(value).lower() if isinstance(value, bool) else f"{value:g}"
        except InputError as error:
            outcome = "error" if right.removeprefix("error: ") in str(error) or right.endswith("or error") else error
        assert outcome in right.split(":")[0].split(" or "), query


def test_every_kind_of_query(write, arithmetic):
    expected = {
        "P=? [F rich]": 1 / 7,
        "Pmax=? [F<=T rich]": 1 / 9,
        "P=? [G s>0]": 1 / 7,
        "P=? [s>0 W s=2]": 1 / 3,
        "P=? [s=2 R s>0]": 1 / 3,
        "P=? [s=1]": 1,
        "P=? [G F on]": 1 / 7,
        "P=? [(G F on) & X (s<2 W F F F F F rich)]": 1 / 7,
        "P=? [F G on]": 0,
        "P=? [(X s=2) & (F s=0)]": 4 / 21,
        "P=? [(X s=2) <=> (F rich)]": 17 / 21,
        "P=? [X F<=1 rich]": 1 / 9,
        "P=? [F rich || X s=2]": 3 / 7,
        'P=? [F{"games"}<=3 s=0]': 2 / 3 + 4 / 27,
        'P=? [F{"games"}<3 s=0]': 2 / 3,
        "P=? [F P>=3/7 [F rich]]": 1 / 3,
        "P=? [F P>3/7 [F rich]]": 1 / 7,
        "S=? [on]": 1 / 14,
        'R{"coins"}=? [S]': 3 / 7,
        "R{2}=? [I=1]": 2 / 3,
        "R=? [C]": 12 / 7,
        "R=? [C<2]": 1,
        'R{"coins"}=? [C]': math.inf,
        'R=? [F "over"]': 12 / 7,
        "R=? [F rich || F rich]": 18 / 7,
        'T=? [F "over"]': 12 / 7,
        "1 - P=? [F rich] / P=? [F s=2]": 4 / 7,
        "filter(max, P=? [F rich], s<3)": 3 / 7,
        'filter(avg, P=? [F rich], !"over")': 2 / 7,
        "filter(count, P>0 [F rich])": 4,
        "filter(first, P=? [F s=0], s>0)": 6 / 7,
        "P=? [F rich {s=2}]": 3 / 7,
        "P=? [F rich {s>0}{min}]": 1 / 7,
    }
    found = check(write("m.pm", RUIN), list(expected))
    assert dict(zip(expected, found, strict=True)) == pytest.approx(expected, rel=1e-6)


def test_a_value_on_its_threshold_is_decided_exactly(write, arithmetic):
    expected = {
        "P>1/7 [F rich]": False,
        "P>=1/7 [F rich]": True,
        "P<1/7 [F rich]": False,
        "P>0.142857142857142857 [F rich]": True,
        "P>0.142857142857142858 [F rich]": False,
        'R<=12/7 [F "over"] & !R<12/7 [F "over"]': True,
        "S>=1/14 [on] & S<=1/14 [on]": True,
        "7 * P=? [F rich] = 1": True,
        "floor(7 * P=? [F rich]) = 1": True,
        'filter(forall, P>=1 [F "over"])': True,
        # 1 - (2/9)^250 is 1 in floating point, and (2/9)^2500 is 0.
        'P>=1 [F<=500 "over"]': False,
        'P>0 [G<=5000 !"over"]': True,
        'P<1e-160 [G<=500 !"over"] & P>1e-170 [G<=500 !"over"]': True,
    }
    assert dict(zip(expected, check(write("m.pm", RUIN), list(expected)), strict=True)) == expected


@pytest.mark.parametrize(
    "guard",
    [
        "s*0.1=0.3",
        "s*tenth<=0.3 & s*tenth>0.2",
        "floor(s*0.7/0.7)=3",
        "s=(1/3=0.333333333333333333333 ? 0 : 3)",
        "f=0.3",
    ],
)
def test_a_guard_is_decided_exactly(write, arithmetic, guard):
    text = f"dtmc const double tenth=0.1; formula f=s*0.1; module m s : [0..4] init 3; [] {guard} -> (s'=4); endmodule"
    assert check(write("m.pm", text), ["P=? [F s=4]"]) == [1]


def test_a_tie_that_is_too_costly_to_decide_is_refused(write):
    with pytest.raises(InputError, match="needs exact arithmetic"):
        check(write("m.pm", RUIN), ["P>=1/7 [F<=1000000 rich]"])


def holds_on(path, operator, left, right, first, last):
    """By the definition, on a path of states that is long enough."""
    window = range(first, last + 1)
    until = any(path[i] in right and all(state in left for state in path[:i]) for i in window)
    return {
        "U": until,
        "F": any(path[i] in right for i in window),
        "G": all(path[i] in right for i in window),
        "R": all(path[i] in right or any(state in left for state in path[:i]) for i in window),
    }[operator]


@pytest.mark.parametrize("seed", range(4))
def test_bounds_agree_with_listing_the_paths(write, arithmetic, seed):
    rng, states = random.Random(seed), range(4)
    moves = [dict(zip(rng.sample(states, 2), (Fraction(1, 3), Fraction(2, 3)), strict=True)) for _ in states]
    commands = [f"[] s={s} -> " + " + ".join(f"{p}:(s'={t})" for t, p in moves[s].items()) + ";" for s in states]
    paths = {(0,): Fraction(1)}
    for _ in range(5):
        paths = {(*path, t): chance * p for path, chance in paths.items() for t, p in moves[path[-1]].items()}
    expected = {}
    for operator, (first, last) in itertools.product("UFGR", [(0, 0), (0, 3), (1, 1), (2, 4), (3, 5)]):
        left, right = (rng.sample(states, rng.randint(1, 3)) for _ in range(2))
        a, b = ("(" + "|".join(f"s={state}" for state in members) + ")" for members in (left, right))
        text = f"{a if operator in 'UR' else ''} {operator}[{first},{last}] {b}"
        chance = sum(p for path, p in paths.items() if holds_on(path, operator, left, right, first, last))
        expected |= {f"P=? [{text}]": chance, f"P=? [!({text})]": 1 - chance, f"P=? [({text}) & X true]": chance}
        expected |= {f"P>0 [{text}]": chance > 0, f"P>=1 [{text}]": chance == 1, f"P>{chance} [{text}]": False}
    found = check(write("m.pm", f"dtmc module m s : [0..3]; {' '.join(commands)} endmodule"), list(expected))
    assert dict(zip(expected, found, strict=True)) == pytest.approx(expected, rel=1e-9)


def test_several_initial_states_need_a_filter(write):
    path = write("m.pm", RUIN.replace(" init 1", "") + "init s>0 & s<3 & !on endinit")
    queries = ['filter(min, P=? [F rich], "init")', "P>0.2 [F rich]", "P>0.1 [F rich]", 'P=? [F "over"]']
    assert check(path, queries) == [1 / 7, False, True, 1]
    with pytest.raises(InputError, match="differs among the initial states"):
        check(path, ["P=? [F rich]"])


def test_an_init_block_that_storms_solver_cannot_finish(write):
    path = write("m.pm", RUIN.replace(" init 1", "") + "init s<=round(mod(s*s, 2)) & !on endinit")
    assert check(path, ['filter(count, "init")', 'filter(max, P=? [F rich], "init")']) == [2, 1 / 7]


def test_a_property_may_use_an_earlier_one_by_name(write):
    properties = write("m.props", '"games": P=? [F rich];\n2*"games";\nR{"games"}>1 [C]')
    assert check(write("m.pm", RUIN), [properties]) == [1 / 7, 2 / 7, True]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("A [F rich]", "the operator `A` is not supported"),
        ("multi(P=? [F rich], P=? [F on])", "the operator `multi` is not supported"),
        ("filter(range, s)", "the filter `range` is not supported"),
        ("R=? [F X rich]", "`X` is not supported in a reward"),
        ("P=? [F[3,2] rich]", "allows no step"),
        ("P=? [F<0 rich]", "allows no step"),
        ("P=? [F<=2.5 rich]", "a whole number"),
        ("P=? [F<=s rich]", "must be a constant"),
        ("P=? [F s]", "`F` needs a condition, and is given a number"),
        ("P=? [F on+1>0]", r"`\+` needs a number"),
        ("F s=3", "within an operator"),
        ("P>1.5 [F rich]", "from 0 to 1"),
        ("P=? [G F<=40 on]", "past the limit of 12"),
        ("P=? [" + "G F " * 9 + "on]", "past the limit of 16"),
        ("filter(max, s, s>5)", "0 states meet"),
        ('filter(max, P=? [F{"games"}<=2 rich])', "only from the initial state"),
        ("P=? [F " + "(" * 2000, "nested too deeply"),
    ],
    ids=lambda text: text[:30],
)
def test_what_cannot_be_answered_is_refused_in_our_words(write, query, message):
    with pytest.raises(InputError, match=rf"m\.pm: in `.*`: .*{message}"):
        check(write("m.pm", RUIN), [query])


def test_rounded_numbers_compare_only_where_their_error_allows():
    third = Rounded.within(1 / 3, 1e-9)
    assert (third < 0.34, Fraction(33, 100) <= third, third == 0.5, math.ceil(third)) == (True, True, False, 1)
    for undecided in (lambda: third > Fraction(1, 3), lambda: 1 - 3 * third >= 0, lambda: 1 / (third - third)):
        with pytest.raises(NeedsExact):
            undecided()


DOORS = """dtmc
const int doors;
module m
  d : [0..2];
  [] d=0 -> 1/doors:(d'=1) + (1-1/doors):(d'=2);
endmodule
"""


@pytest.mark.parametrize(
    ("direction", "constraint", "doors"),
    [("min", "P>1/3 [F d=1]", 2), ("min", "P>=1/3 [F d=1]", 3), ("max", "P<1/3 [F[1,2] d=1]", 4)],
)
def test_the_constraints_of_a_search_are_decided_exactly(write, direction, constraint, doors):
    goals = {"objectives": [(direction, "P=? [F d=1]")], "require": [constraint]}
    assert synthesise(write("m.pm", DOORS), ranges={"doors": (2, 4)}, **goals).controllers == [{"doors": doors}]


def test_a_search_refuses_an_operator_by_its_name(write):
    with pytest.raises(InputError, match=r"in `E \[F d=1\]`: the operator `E` is not supported"):
        synthesise(write("m.pm", DOORS), ranges={"doors": (2, 4)}, require=["E [F d=1]"])


def test_a_conditional_reward_is_infinite_unless_its_goal_is_then_sure(write, arithmetic):
    assert check(write("m.pm", RUIN), ["R=? [F rich || F s=2]", "R=? [F s=2 || F rich]"]) == [float("inf"), 1]
    with pytest.raises(InputError, match="has probability 0"):
        check(write("m.pm", RUIN), ["R=? [F rich || F false]"])
