"""Which of a study's keys each stage really reads while it works."""

import contextlib
import fnmatch
from collections import defaultdict

import pytest

from deepdecs.pipeline.stages import Stages
from deepdecs.pipeline.workspace import IGNORED
from deepdecs.study.schema import Section


def _places(value, path=()):
    """The path of each section within a study, by the section's identity."""
    if isinstance(value, Section):
        yield id(value), path
        for name, member in vars(value).items():
            yield from _places(member, (*path, name))
    elif isinstance(value, (dict, list)):
        for name, member in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _places(member, (*path, str(name)))


@contextlib.contextmanager
def keys_read():
    """Gives {stage: keys}, which fills as stages run."""
    read, running, places, run = defaultdict(set), [], {}, Stages.run

    def watched_run(stages, stage, produce, **options):
        def watched():
            places.update(_places(stages.study))
            running.append(stage)
            try:
                return produce()
            finally:
                running.pop()

        return run(stages, stage, watched, **options)

    def watched_attribute(section, name):
        value = object.__getattribute__(section, name)
        if running and id(section) in places and name in type(section).model_fields and not isinstance(value, Section):
            read[running[-1]].add(".".join([*places[id(section)], name]))
        return value

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Stages, "run", watched_run)
        patch.setattr(Section, "__getattribute__", watched_attribute, raising=False)
        yield read


def read_though_ignored(read, counting_searches=False):
    """A change to one of these would leave the stage's results stale."""
    ignored_by = IGNORED | ({"quantify": IGNORED["synthesise"]} if counting_searches else {})
    return {
        (stage, key)
        for stage, keys in read.items()
        for key in keys
        if any(fnmatch.fnmatch(f"{key}.", f"{ignored}.*") for ignored in ignored_by[stage])
    }


def holds_all_of(new, old):
    """Whether JSON that was stored again has every value of the old. It may have more keys."""
    if isinstance(old, dict):
        return all(holds_all_of(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds_all_of, new, old))
    return new == old
