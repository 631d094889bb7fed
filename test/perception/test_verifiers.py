"""The verifiers that ask nothing of a network's layers."""

import numpy as np
import pytest

from deepdecs_ros.bundle.contents import pack_perceiver, unpack_perceiver
from deepdecs_ros.errors import InputError
from deepdecs_ros.perception import layers as kinds
from deepdecs_ros.perception.images import PixelFormat
from deepdecs_ros.perception.network import LayerNetwork
from deepdecs_ros.perception.perceiver import Perceiver, Preprocessing, VerifierSettings
from deepdecs_ros.perception.verifiers import Background, make_verifier, verifier_class

GREY = PixelFormat("uint8", "grey", [0, 255], 1, [0, 255])
PLANE = LayerNetwork([2], [kinds.Dense("sides", np.array([[-1.0, 1.0], [0, 0]]), np.zeros(2))])


def scores(kind, bare, observations, calibration=(), labels=(), **options):
    """Those of a verifier that has learnt from the calibration set, and been through a bundle."""
    batches = [bare.infer(part)[0] for part in np.array_split(calibration, 3) if len(part)]
    background = Background(bare.network, bare.preprocessing, bare.pixels, np.array(labels, int), lambda: iter(batches))
    bare.learnt = {"it": verifier_class(kind).learn(background, options)}
    perceiver = unpack_perceiver(pack_perceiver(bare.with_verifiers([VerifierSettings("it", kind, [0.5], options)])))
    return perceiver.verifiers["it"].score(*perceiver.infer(observations))


def left_side_detector(channels_first):
    """For 4×6 grey pictures, scaled from -1 to 1: the second class has more than 200 in all in its left half."""
    weights = np.zeros((4, 6, 2))
    weights[:, :3, 1] = 127.5
    layers = [kinds.Reshape("flat", [-1]), kinds.Dense("sum", weights.reshape(-1, 2), np.array([200, 12 * 127.5]))]
    network = LayerNetwork([1, 4, 6] if channels_first else [4, 6, 1], layers)
    return Perceiver(network, [0, 1], Preprocessing([1 / 127.5], [-1.0], channels_first), pixels=GREY)


@pytest.mark.parametrize("channels_first", [False, True])
@pytest.mark.parametrize(
    ("change", "expected"), [("shift", [1, 0.75, 1]), ("flip", [0, 0, 0]), ("brightness", [1, 1, 0.5])]
)
def test_agreement_is_the_share_of_changed_pictures_that_keep_the_class(channels_first, change, expected):
    pictures = np.zeros((3, 4, 6, 1))
    pictures[0, 1, 1], pictures[1, 1, 2], pictures[2, 1, 1] = 255, 255, 190 + 20
    assert scores("agreement", left_side_detector(channels_first), pictures, changes=change).tolist() == expected


def test_rows_are_changed_by_noise_in_proportion_to_their_spread():
    calibration = np.random.default_rng(0).normal(size=(300, 2)) * 10
    found = scores("agreement", Perceiver(PLANE, [0, 1]), np.array([[0.3, 0], [0.7, 0]]), calibration, [0, 1] * 150)
    assert found.tolist() == [0.5, 1]
    with pytest.raises(InputError, match="'flip' changes an image"):
        scores("agreement", Perceiver(PLANE, [0, 1]), calibration, changes="flip")


def test_distance_passes_fresh_inputs_at_the_stated_rate_and_fails_strange_ones():
    def drawn(seed):
        labels = np.arange(2000) % 2
        return np.random.default_rng(seed).normal(size=(2000, 2)) + np.outer(8 * labels - 4, [1, 0]), labels

    fresh, _ = drawn(1)
    moved = fresh + np.array([0, 10])
    familiar, strange = (scores("distance", Perceiver(PLANE, [0, 1]), points, *drawn(0)) for points in (fresh, moved))
    assert (familiar >= 0.1).mean() == pytest.approx(0.9, abs=0.025)
    assert strange.max() == 0


def test_distance_needs_a_calibration_set():
    with pytest.raises(InputError, match=r"data\.calibration"):
        scores("distance", Perceiver(PLANE, [0, 1]), np.zeros((1, 2)))


def conformal(logits, labels, coverages):
    network = LayerNetwork([logits.shape[1]], [])
    learnt = verifier_class("conformal").learn(Background(network, Preprocessing(), None, labels, lambda: [logits]), {})
    return make_verifier("conformal", network, coverages, {}, learnt)


def miscalibrated_logits(random, counts):
    """Overconfident, and much weaker on the last class."""
    labels = np.repeat([0, 1, 2], counts)
    return 20 * (random.normal(size=(len(labels), 3)) + np.diag([3, 2, 0.7])[labels]), labels


@pytest.mark.parametrize("coverage", [0.8, 0.95])
def test_prediction_sets_cover_each_class_at_the_stated_rate_whatever_the_calibration_mix(coverage):
    random, covered, wrong_and_passed, sizes = np.random.default_rng(0), [], [], np.array([199, 59, 39])
    for _ in range(300):
        verifier = conformal(*miscalibrated_logits(random, sizes), [coverage])
        logits, labels = miscalibrated_logits(random, 200)
        sets, passed = verifier.prediction_sets(logits, coverage), verifier.grade(logits, logits) == 1
        assert (passed == ((sets.sum(axis=1) == 1) & sets[np.arange(600), logits.argmax(axis=1)])).all()
        covered.append(sets[np.arange(600), labels].reshape(3, -1).mean(axis=1))
        wrong_and_passed.append((passed & (logits.argmax(axis=1) != labels)).reshape(3, -1).mean(axis=1))
    # (n + 1) × coverage is whole for each class, so the expected coverage is exactly the stated one.
    standard_errors = np.std(covered, axis=0) / np.sqrt(300)
    assert (np.abs(np.mean(covered, axis=0) - coverage) < 3 * standard_errors).all()
    assert np.mean(wrong_and_passed, axis=0).max() <= 1 - coverage


def test_conformal_grades_survive_a_bundle_and_too_few_calibration_inputs_are_refused():
    logits, labels = miscalibrated_logits(np.random.default_rng(0), [50, 50, 18])
    bare = Perceiver(LayerNetwork([3], []), [0, 1, 2])
    passed = scores("conformal", bare, logits, logits, labels) > 0
    assert (
        passed.tolist()
        == (conformal(*bare.infer(logits)[1:], labels, [0.5]).grade(logits, bare.infer(logits)[1]) == 1).tolist()
    )
    assert 0 < passed.mean() < 1
    with pytest.raises(InputError, match=r"0\.95 needs 19 inputs of each class.* one class has 18"):
        conformal(logits, labels, [0.95])
