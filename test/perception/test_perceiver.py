import numpy as np
import pytest
from scipy.special import softmax

from deepdecs_ros.bundle.contents import pack_perceiver, unpack_perceiver
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.calibration import calibration_error, fit_temperature, reliability
from deepdecs_ros.perception.layers import PROBABILITIES, to_logits
from deepdecs_ros.perception.network import LayerNetwork
from deepdecs_ros.perception.perceiver import Perceiver, Preprocessing, VerifierSettings

LOGITS = LayerNetwork([2], [])


def test_scaling_class_order_and_grades_travel_in_the_bundle():
    settings = [
        VerifierSettings("gap", "margin", [1, 3]),
        VerifierSettings("sure", "confidence", [0.8], {"temperature": 1.0}),
    ]
    perceiver = unpack_perceiver(pack_perceiver(Perceiver(LOGITS, [1, 0], Preprocessing([2, 1], [0, 1]), settings)))
    predicted, outcomes = perceiver.perceive(np.array([[0, -0.5], [1, 0], [1, -1], [0, 5]]))
    assert predicted.tolist() == [0, 1, 1, 0]
    assert outcomes.tolist() == [0, 1, 1 + 3, 2 + 3]


@pytest.mark.parametrize(
    ("row", "words"), [([1, 2, 3], "takes 2 values, and got 3"), ([1, np.nan], "NaN"), ([1, 1e300], "infinity")]
)
def test_bad_observations(row, words):
    with pytest.raises(InputError, match=words):
        Perceiver(LOGITS, [0, 1]).perceive(np.array([row]))


def test_temperature_scaling_undoes_overconfidence():
    random = np.random.default_rng(0)
    honest = random.normal(size=(20_000, 3)) * 2
    labels = random.multinomial(1, softmax(honest, axis=1)).argmax(axis=1)
    temperature = fit_temperature(3 * honest, labels)
    before, after = (calibration_error(reliability(3 * honest, labels, value)) for value in (1, temperature))
    assert temperature == pytest.approx(3, rel=0.03)
    assert after < 0.015 < 0.1 < before


def test_a_calibration_set_with_no_errors_leaves_the_temperature_at_1():
    logits = np.random.default_rng(0).normal(size=(200, 3))
    assert fit_temperature(logits, logits.argmax(axis=1)) == 1


def test_a_few_probabilities_of_zero_do_not_raise_the_temperature():
    random = np.random.default_rng(0)
    honest = softmax(random.normal(size=(5000, 3)) * 2, axis=1)
    labels = random.multinomial(1, honest).argmax(axis=1)
    honest[np.arange(50), labels[:50]] = 0
    assert fit_temperature(to_logits(honest, PROBABILITIES), labels) == pytest.approx(1, abs=0.05)


def test_a_bundle_of_format_1_keeps_the_bounds_that_it_was_measured_with():
    """A kernel of four ones has a gain of 4 at a stride of 1, and of 2 where its windows do not overlap."""
    blur = kinds.Convolution("blur", np.ones((4, 1, 1)), np.zeros(1), [4], [[0, 0]])
    layers = [blur, kinds.Activation("relu", "relu"), kinds.Reshape("flat", [1])]
    network = LayerNetwork([4, 1], [*layers, kinds.Dense("out", np.array([[0.0, 1.0]]), np.zeros(2))])
    description, files = Perceiver(network, [0, 1], settings=[VerifierSettings("gloro", "gloro", [0.1])]).pack()
    assert Perceiver.unpack(description, files).verifiers["gloro"].bounds[0, 1] == pytest.approx(2)
    del description["learnt"], description["pixels"]
    assert Perceiver.unpack(description, files).verifiers["gloro"].bounds[0, 1] == pytest.approx(4)


def test_a_users_own_verifier_comes_by_entry_point(write, tmp_path, monkeypatch):
    write("own-1.dist-info/METADATA", "Name: own\nVersion: 1\n")
    write("own-1.dist-info/entry_points.txt", "[deepdecs.verifiers]\nbright = own_verifier:Bright\n")
    write(
        "own_verifier.py",
        "from deepdecs_ros.perception.verifiers import Verifier\n"
        "class Bright(Verifier):\n"
        "    needs_input = True\n"
        "    def score(self, inputs, logits): return inputs.mean(axis=1)\n",
    )
    monkeypatch.syspath_prepend(tmp_path)
    perceiver = Perceiver(LOGITS, [0, 1], settings=[VerifierSettings("light", "bright", [0.5])])
    assert perceiver.perceive(np.array([[0, 0.2], [1, 0.2]]))[1].tolist() == [0, 1]
    with pytest.raises(InputError, match="did you mean 'bright'"):
        perceiver.with_verifiers([VerifierSettings("light", "brihgt", [0.5])])
