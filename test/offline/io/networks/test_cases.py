"""Studies made outside the project, each with the counts that the network's own framework gives."""

import json

import numpy as np
import pytest

from deepdecs import InputError, Pipeline
from support import SHARED

CASES = SHARED / "cases" / "networks"


def case(folder):
    needs_tensorflow = any(file.suffix in (".keras", ".h5") for file in folder.iterdir())
    return pytest.param(folder.name, marks=[pytest.mark.slow] * needs_tensorflow)


@pytest.mark.parametrize("name", [case(study.parent) for study in sorted(CASES.glob("*/study.yaml"))] or ["none"])
def test_the_counts_are_the_frameworks(shared, tmp_path, name):
    expected = json.loads((CASES / name / "expected.json").read_text())
    try:
        counts = Pipeline(CASES / name / "study.yaml", tmp_path).quantify()
    except InputError as error:
        assert expected["or_refused_naming"] in str(error)
        return
    assert np.abs(counts.sum(axis=0) - expected["confusion"]).sum() <= 2 * expected.get("rows_may_differ", 0)
    least, most = expected.get("confident_between", [expected["confident"] - 1, expected["confident"] + 1])
    assert least <= counts[1::2].sum() <= most
