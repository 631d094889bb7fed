import math

import pytest

from deepdecs.report.page import Amount
from deepdecs.study.sections import Duty


@pytest.mark.parametrize(
    ("amount", "words"),
    [
        (Amount(0.0015582), "0.0016"),
        (Amount(3249.0, (2999.0, 3301.0)), "3,200 (2,900 to 3,400)"),
        (Amount(1.2e-7), "0.00000012"),
        (Amount(-0.0), "0"),
        (Amount(0.07, (0.07, 0.07), is_share=True), "7 % (7 to 7)"),
        (Amount(0.99234, (0.99001, 0.999991), is_share=True), "99.23 % (99 to 99.9991)"),
        (Amount(1.0, (0.97949, 1.0), is_share=True), "100 % (97.9 to 100)"),
        (Amount(2.0, (1.0, math.inf)), "2 (1 to infinite)"),
        (Amount(0.5, period="shift"), "3"),
        (Amount(0.5, (0.1, 0.61), period="year"), "9,000 (1,800 to 11,000)"),
    ],
)
def test_two_digits_with_intervals_rounded_outwards(amount, words):
    assert amount.describe(Duty(robots=10, hours=6, shifts=300)) == words
