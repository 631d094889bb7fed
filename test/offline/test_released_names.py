"""Every name that the first release made public stays where users import it, and takes the arguments that it took."""

import inspect
import pkgutil

import pytest

#: Each name, with its parameters in order. Those after a `*` could only be given by keyword.
RELEASED = {
    "deepdecs:DeepDecsError": "",
    "deepdecs:Front": "objectives maximise values controllers method evaluated rechecked dropped",
    "deepdecs:InfeasibleError": "",
    "deepdecs:InputError": "",
    "deepdecs:MismatchError": "",
    "deepdecs:MissingExtraError": "",
    "deepdecs:Pipeline": "study out * seed grid budget confidence cluster",
    "deepdecs:__version__": "",
    "deepdecs:augment": "model matrices out * constants",
    "deepdecs:check": "model queries * constants",
    "deepdecs:init": "folder * example",
    "deepdecs:simulate_bundle": "bundle * legs seed out",
    "deepdecs:synthesise": "model * matrices objectives require properties constants ranges "
    "grid budget seed confidence cluster out",
    "deepdecs:Pipeline.dataset": "self",
    "deepdecs:Pipeline.train": "self",
    "deepdecs:Pipeline.quantify": "self",
    "deepdecs:Pipeline.synthesise": "self",
    "deepdecs:Pipeline.select": "self * setup point",
    "deepdecs:Pipeline.simulate": "self * legs again",
    "deepdecs:Pipeline.validate": "self * journeys workers",
    "deepdecs:Pipeline.replay": "self count",
    "deepdecs:Pipeline.report": "self",
    "deepdecs:Pipeline.run": "self",
    "deepdecs_ros.testing:assert_agrees": "bundle verdict_file * min_legs",
    "deepdecs_ros.testing:Bundle": "",
    "deepdecs_ros.testing:Tally": "",
    "deepdecs_ros.testing:Verdict": "",
    "deepdecs_ros.testing:judge_bundle": "bundle tally",
    "deepdecs_ros.control.bundle:Bundle.load": "path",
    "deepdecs_ros.perception.verifiers:Verifier": "",
    "deepdecs_ros.perception.verifiers:Verifier.score": "self inputs logits",
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_is_still_there(name):
    found = pkgutil.resolve_name(name)
    positional, _, keywords = (part.split() for part in RELEASED[name].partition("*"))
    if positional or keywords:
        signature = inspect.signature(found)
        assert list(signature.parameters)[: len(positional)] == positional
        signature.bind(*positional, **dict.fromkeys(keywords))  # raises if one is gone, or a new one is required


def test_the_package_still_lists_them():
    listed = {f"deepdecs:{name}" for name in pkgutil.resolve_name("deepdecs:__all__")}
    assert {name for name in RELEASED if name.startswith("deepdecs:") and "." not in name} <= listed
