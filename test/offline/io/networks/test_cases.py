"""Studies made outside the project, each with the counts that the network's own framework gives."""

import json
import shutil

import numpy as np
import pytest

from deepdecs import InputError, Pipeline
from support import SHARED

CASES = SHARED / "cases" / "networks"
#: No counts can be right for the first. The second's file does not say which output is which.
REFUSED = ("dropout_training", "onnx_alphabetical")


def case(folder):
    needs_tensorflow = any(file.suffix in (".keras", ".h5") for file in folder.iterdir())
    return pytest.param(folder.name, marks=[pytest.mark.slow] * needs_tensorflow)


def check_counts(name, study, out):
    expected, counts = json.loads((CASES / name / "expected.json").read_text()), Pipeline(study, out).quantify()
    assert np.abs(counts.sum(axis=0) - expected["confusion"]).sum() <= 2 * expected.get("rows_may_differ", 0)
    least, most = expected.get("confident_between", [expected["confident"] - 1, expected["confident"] + 1])
    assert least <= counts[1::2].sum() <= most


@pytest.mark.parametrize("name", [case(study.parent) for study in sorted(CASES.glob("*/study.yaml"))] or ["none"])
def test_the_counts_are_the_frameworks(shared, tmp_path, name):
    if name in REFUSED:
        with pytest.raises(
            InputError, match=json.loads((CASES / name / "expected.json").read_text())["or_refused_naming"]
        ):
            Pipeline(CASES / name / "study.yaml", tmp_path).quantify()
    else:
        check_counts(name, CASES / name / "study.yaml", tmp_path)


def test_the_order_that_a_refusal_gives_leads_to_the_right_counts(shared, tmp_path):
    study = (
        shutil.copytree(CASES / "onnx_alphabetical", tmp_path / "case", copy_function=shutil.copyfile) / "study.yaml"
    )
    with pytest.raises(InputError, match=r"2\.5%.*97\.5%") as refusal:
        Pipeline(study, tmp_path / "out").quantify()
    study.write_text(study.read_text().replace("network: {", f"network: {{{str(refusal.value).split('`')[1]}, "))
    check_counts("onnx_alphabetical", study, tmp_path / "out")
