"""Loading a study, and choosing its application. Each application is imported only once it is chosen."""

from collections.abc import Mapping
from pathlib import Path

from deepdecs.mobile.study import MobileStudy
from deepdecs.pipeline.generic import GenericApplication
from deepdecs.pipeline.stages import Application
from deepdecs.study.loader import StudyFile
from deepdecs.study.schema import Study


def load_study(path: Path | str, *, seed: int | None = None, search: Mapping[str, float] | None = None) -> Study:
    """`seed` and `search` take the place of what the file says. Raises InputError."""
    file = StudyFile(Path(path))
    if seed is not None:
        file.content["seed"] = seed
    if search and isinstance(file.content.setdefault("search", {}), dict):
        file.content["search"].update(search)
        for overridden in [("search",), *(("search", key) for key in search)]:
            file.lines.pop(overridden, None)  # a fault in these is not the file's
    study = file.validated(MobileStudy if {"world", "crowd"} & set(file.content) else Study)
    application = application_of(study)
    try:
        application.check_study(study)
        study.check_simulation(application.quantities)
    except ValueError as error:
        raise file.error(str(error)) from None
    return study


def application_of(study: Study) -> type[Application]:
    if isinstance(study, MobileStudy):
        from deepdecs.mobile.application import MobileApplication

        return MobileApplication
    sets = (study.data.train, study.data.calibration, study.data.test)
    quantities = (entry.quantity for entry in study.model.measured.values())
    if study.simulation or any(one and one.simulate for one in sets) or any(quantities):
        from deepdecs.paper.application import PaperApplication

        return PaperApplication
    return GenericApplication
