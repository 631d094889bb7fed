"""The fast path against Storm, on models drawn at random."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deepdecs.compiled import interpreted
from deepdecs.model.queries.pctl import parse_query
from deepdecs.synthesis.evaluation.evaluator import CIRCUIT_LIMIT, Evaluator
from support.models import RETRY, program_of, storm_values

QUERIES = [
    'P=? [F "goal"]',
    'P=? [s!=1 U "goal"]',
    'P=? [!b U<=7 "goal"]',
    "P=? [X s<2]",
    'P=? [G !"goal"]',
    "P=? [G<=4 s!=2]",
    'R{"r"}=? [F "goal"]',
    'R{"r"}=? [C<=5]',
    'R{"r"}=? [C<=333]',
    'P=? [F<=250 "goal" & b]',
    'P=? [F P>0.31 [X "goal"]]',
]
SPLITS = [
    ["1"],
    ["0.25", "0.75"],
    ["x", "1-x"],
    ["y", "1-y"],
    ["x*y", "x*(1-y)", "1-x"],
    ["x/2", "1-x/2"],
    ["min(x,y)", "1-min(x,y)"],
    ["(n=0 ? 0.1 : y)", "(n=0 ? 0.9 : 1-y)"],
]


def random_model(random):
    size = random.integers(3, 8)
    targets = [*map(str, range(size)), "n", "min(s+n,2)"]
    lines = ["dtmc const double x; const double y; const int n;", f"module a s : [0..{size - 1}];"]
    # Some states get no command and some two; both are legal in a DTMC.
    for state in [*range(size - random.integers(2)), random.integers(size)]:
        branches = [f"({p}):(s'={random.choice(targets)})" for p in SPLITS[random.integers(len(SPLITS))]]
        guard = random.choice(["", "", "", "& n>0", "& !b"])
        lines.append(f"[{random.choice(['', '', 'both'])}] s={state} {guard} -> {' + '.join(branches)};")
    return "\n".join(
        [
            *lines,
            "[both] false -> true; endmodule",
            "module c b : bool; [both] true -> y:(b'=!b) + (1-y):true; endmodule",
            f'rewards "r" s={random.integers(size)} : 2; [both] true : 1+n; [] b : x; endrewards',
            f'label "goal" = s={size - 1};',
        ]
    )


@pytest.mark.parametrize("circuit_limit", [CIRCUIT_LIMIT, 0], ids=["circuit", "sparse"])
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6))
def test_the_fast_path_gives_storms_values(circuit_limit, seed):
    random = np.random.default_rng(seed)
    program = program_of(random_model(random))
    evaluator = Evaluator(program, [parse_query(program, query) for query in QUERIES], circuit_limit=circuit_limit)
    assert evaluator.storm_rows == [len(QUERIES) - 1]
    columns = np.vstack([random.choice([0, 0.3, 0.75, 1], (2, 4)), random.integers(0, 3, 4)])
    assert evaluator.valid(columns)[0].all()
    for column, values in zip(columns.T, evaluator.values(columns).T, strict=True):
        assert values == pytest.approx(storm_values(program, QUERIES, evaluator.named(column)), rel=1e-8, abs=1e-12)
        assert evaluator.values(column[:, None])[:, 0] == pytest.approx(values, rel=1e-11), "alone as in a batch"


@pytest.mark.parametrize("query", ["R=? [C<=77]", "R=? [F s=9]", "P=? [s>0 U s=9]"])
def test_a_query_is_the_same_in_every_solver(query):
    program = program_of(
        "dtmc const double x; module m s : [0..9] init 4; [] true -> x:(s'=min(s+1,9)) + (1-x):(s'=max(s-1,0)); "
        "endmodule rewards true : s*x; endrewards"
    )
    queries, columns = [parse_query(program, query)], np.linspace(0, 1, 101)[None]
    sparse, expected = Evaluator(program, queries, circuit_limit=0), Evaluator(program, queries).values(columns)
    assert sparse.values(columns) == pytest.approx(expected, rel=1e-12)
    assert sparse.values(columns[:, :3]) == pytest.approx(expected[:, :3], rel=1e-12)
    sparse.compile(CIRCUIT_LIMIT)
    assert sparse.work < np.inf, "it has a circuit now"
    assert sparse.values(columns) == pytest.approx(expected, rel=1e-12)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_plain_python_gives_the_register_machines_values(seed):
    random = np.random.default_rng(seed)
    program = program_of(random_model(random).replace("1+n;", "floor(10*x)+n;"))
    evaluator = Evaluator(program, [parse_query(program, query) for query in QUERIES[:8]])
    columns = np.vstack([random.choice([0, 0.3, 0.7, 1], (2, 64)), random.integers(0, 3, 64)])
    expected = evaluator.values(columns)
    with interpreted():
        assert evaluator.values(columns[:, :8]) == pytest.approx(expected[:, :8], rel=1e-13, abs=0)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_the_first_steps_of_a_long_horizon_enclose_its_value(seed):
    random = np.random.default_rng(seed)
    program = program_of(random_model(random).replace("s=0 : 2", "s=0 : -2"))
    queries = [parse_query(program, query) for query in ('R{"r"}=? [C<=1777]', 'P=? [G<=1200 !"goal"]')]
    columns = np.vstack([random.choice([0, 0.01, 0.3, 1], (2, 16)), random.integers(0, 3, 16)])
    values = Evaluator(program, queries).values(columns)
    low, high = Evaluator(program, queries, circuit_limit=0).ranges(columns, 1 / 12)
    assert np.isfinite([low, high]).all()
    assert (low <= values + 1e-12).all() and (values - 1e-12 <= high).all()


@pytest.mark.parametrize(
    ("updates", "last_valid"),
    [
        ("x*s/99:(s'=s+1) + 1-x*s/99:(s'=s+1)", 1),
        ("x*s/79:(s'=s+1) + 1-x*s/79:(s'=s+1)", 0.8),
        ("x*max(s-80,0)/99:(s'=s+1) + 1:(s'=s+1)", 0),
    ],
    ids=["always a distribution", "negative in the last states", "more than 1 in the last states"],
)
def test_a_fault_is_found_however_late_a_command_shows_it(updates, last_valid):
    program = program_of(f"dtmc const double x; module m s : [0..99]; [] s<99 -> {updates}; endmodule")
    columns = np.array([[0, 0.5, 0.8, 0.9, 1]])
    valid, _ = Evaluator(program, [parse_query(program, "P=? [F s=99]")]).valid(columns)
    assert valid.tolist() == (columns[0] <= last_valid).tolist()


def test_a_variable_that_no_longer_matters_is_lumped_away_although_a_loop_keeps_it():
    program = program_of(
        "dtmc const double x; module m s : [0..2]; n : [0..9]; [] s=0 -> x:(n'=min(n+1,9)) + 1-x:(s'=1);"
        "[] s=1 -> 0.5:(s'=0) + 0.5:(s'=2); endmodule rewards true : 1; endrewards"
    )
    evaluator = Evaluator(program, [parse_query(program, "R=? [F s=2]")])
    assert len(evaluator.systems[0][1].rows) == 3
    assert evaluator.values(np.array([[0.5]]))[0, 0] == pytest.approx(6)


@pytest.mark.parametrize("circuit_limit", [CIRCUIT_LIMIT, 0], ids=["circuit", "sparse"])
def test_the_corners(circuit_limit):
    program = program_of(RETRY)
    queries = [parse_query(program, query) for query in ('P=? [F "goal"]', 'R=? [F "goal"]')]
    values = Evaluator(program, queries, circuit_limit=circuit_limit).values(np.array([[0, 0.5, 1 - 2**-40, 1]]))
    assert values.tolist() == [[1, 1, 1, 0], [1, 2, 2**40, np.inf]]
