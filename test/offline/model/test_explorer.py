"""The explorer's states and transitions against those that Storm builds."""

import pytest
import stormpy

from benchmarks.model_size import CHAINS
from deepdecs.model.exploration.chain import build_chain
from deepdecs.model.exploration.explorer import first_fault
from deepdecs.model.language.parser import storm_program
from support.models import program_of

MODELS = {
    **{name: CHAINS[name](1500)[0].replace("double x;", "double x=0.75;") for name in ("walk", "restarts", "cube")},
    "a long chain that skips states": "dtmc module m a : [0..3000]; [] a<2999 -> 0.5:(a'=a+2) + 0.5:true; endmodule",
    "a long diagonal": "dtmc module m a : [0..999]; b : [0..999]; [] a<999 -> (a'=a+1) & (b'=b+1); endmodule",
    "more than 2^63 valuations": "dtmc module m a : [-2000000000..9] init 0; b : [0..2000000000]; d : [0..99999];"
    "c : bool; [] a>-300 -> 0.5:(a'=a-1) & (c'=!c) + 0.5:(b'=2000000000) & (d'=7); endmodule",
    "several commands of each partner": "dtmc global g : [0..3]; module m a : [0..4]; [go] a<4 -> a/4:(a'=a+1) + "
    "1-a/4:(a'=1); [go] a>1 -> (a'=0); [] g<3 -> (g'=g+1); endmodule module n = m [a=b] endmodule",
}


@pytest.mark.parametrize("name", MODELS)
def test_the_chain_is_storms(name):
    program, options = program_of(MODELS[name]), stormpy.BuilderOptions()
    options.set_build_state_valuations()
    model = stormpy.build_model[float](storm_program(program.source), options=options)
    valuations = model.state_valuations
    columns = [valuations.get_values_states(valuations.manager.get_variable(one)) for one in program.variables]
    states = list(zip(*columns, strict=True))
    rows = enumerate(map(model.transition_matrix.get_row, range(len(states))))
    expected = {(states[s], states[entry.column]): entry.value for s, row in rows for entry in row if entry.value}
    chain = build_chain(program, [])
    rows = zip(chain.states, chain.rows, strict=True)
    assert {(s, chain.states[t]): weight[()] for s, row in rows for t, weight in row.items()} == pytest.approx(expected)


def test_a_fault_of_a_long_chain_names_a_state_that_is_reached():
    text = "dtmc module m a : [0..3000]; [] a<3000 -> 1/(1-mod(a,2)):(a'=a+2); {} endmodule"
    assert first_fault(program_of(text.format(""))) is None
    assert "when a=2502" in first_fault(program_of(text.format("[] 1/max(0,2501-a)<0 -> true;"))).message
    assert "takes `a` to 3001" in first_fault(program_of(text.format("[] a=3000 -> (a'=a+1);"))).message
