import numpy as np
import pytest
from scipy import stats

from deepdecs_ros.monitors.draws import FitTest, _p_values

#: (outcomes, true class, predicted class), each class's chances summing to 1.
USUAL = np.array([[[0.1, 0.05], [0.02, 0.18]], [[0.84, 0.01], [0.0, 0.8]]])
WORSE = np.array([[[0.1, 0.05], [0.1, 0.2]], [[0.84, 0.01], [0.05, 0.65]]])


def draws(random, perception, count, mix=(0.8, 0.2)):
    return random.choice(perception.size, count, p=(perception * np.array(mix)[:, None]).ravel())


def counted(cells, shape=USUAL.shape):
    return np.bincount(cells, minlength=np.prod(shape)).reshape(shape)


def test_the_statistic_is_that_of_scipy_summed_over_the_classes():
    window, tested = np.random.default_rng(0).integers(40, 70, (2, 2, 2, 2))
    tables = [[window[:, true].ravel(), tested[:, true].ravel()] for true in range(2)]
    statistic = sum(stats.chi2_contingency(table, lambda_="log-likelihood").statistic for table in tables)
    assert _p_values(window[None], tested)[0] == pytest.approx(stats.chi2.sf(statistic, 6))


def test_it_warns_while_perception_differs_and_not_for_other_classes():
    random = np.random.default_rng(1)
    test = FitTest(counted(draws(random, USUAL, 5000)), 0.001)
    test.add_draws(draws(random, USUAL, 3050, mix=(0.3, 0.7)))
    assert not test.ever_warned
    for one in draws(random, WORSE, 1000):
        test.add_draws(np.array([one]))
    assert test.warning.startswith("perception has changed")
    test.add_draws(draws(random, USUAL, 6500))
    assert not test.warning and len(test.pack()["recent"]) < 6500


@pytest.mark.parametrize(("classes", "inputs"), [(2, 40), (30, 3000)])
def test_a_small_or_sparse_test_set_raises_no_false_warning(classes, inputs):
    random, shape = np.random.default_rng(2), (2, classes, classes)
    chances = random.dirichlet(np.ones(np.prod(shape)))
    for _ in range(3):
        test = FitTest(counted(random.choice(len(chances), inputs, p=chances), shape), 0.01)
        test.add_draws(random.choice(len(chances), 7000, p=chances))
        assert not test.ever_warned
