"""The report for the paper's world: the model's figures, and the simulation's beside them."""

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from deepdecs.paper.validation import Validation
from deepdecs.report.figures import ACCENT, ALARM, INK, STYLE, svg
from deepdecs.report.model_report import ModelReport
from deepdecs.report.page import Block, PageSection, Picture, nodes_check, verdicts_csv
from deepdecs_ros.installation import optional_imports


class PaperReport(ModelReport):
    @property
    def _journeys(self) -> Validation | None:
        validation = self.findings.validation
        return validation if isinstance(validation, Validation) else None

    def sections(self) -> list[PageSection]:
        verdict, journeys = self.findings.verdict, self._journeys
        blocks: list[Block] = [nodes_check(verdict)]
        if journeys:
            count, agreed = len(journeys.verdicts), sum(one.agrees for one in journeys.verdicts)
            blocks += [
                Picture(
                    "validation",
                    f"In bulk, {agreed} of the front's {count} controllers agreed, each over "
                    f"{journeys.verdicts[0].tally.legs:,} legs. The test allows for comparing {count} at once.",
                ),
                Picture(
                    "journeys",
                    f"How far one journey is from the prediction, over {journeys.journeys} journeys of each length "
                    "and all controllers. It falls towards the prediction's own sampling error.",
                ),
            ]
        return [PageSection("Predicted against simulated", blocks)]

    def figures(self) -> dict[str, str]:
        if not (journeys := self._journeys):
            return {}
        with matplotlib.rc_context(STYLE):
            return {
                "validation": svg(_predicted_against_simulated(journeys)),
                "journeys": svg(_error_by_length(journeys)),
            }

    def files(self) -> dict[str, str | bytes]:
        journeys = self._journeys
        files: dict[str, str | bytes] = {
            "numbers/validation.csv": verdicts_csv(enumerate(journeys.verdicts if journeys else (), 1))
        }
        if journeys:  # the GIF needs Box2D, so it is imported only now
            with optional_imports():
                from deepdecs.paper.animation import animate
            files["figures/journey.gif"] = animate(self.bundle, seed=self.findings.study.seed)
        return files


def _predicted_against_simulated(validation: Validation) -> Figure:
    figure = Figure(figsize=(9, 4))
    quantities = list(zip(*(verdict.comparisons for verdict in validation.verdicts), strict=True))
    for rows, axes in zip(quantities, figure.subplots(1, len(quantities), squeeze=False)[0], strict=True):
        for agrees, colour in ((True, ACCENT), (False, ALARM)):
            shown = [
                (r.predicted, r.observed, *r.predicted_interval, *r.observed_interval)
                for r in rows
                if r.is_rejected != agrees
            ]
            if table := [row for row in shown if np.isfinite(row).all()]:
                x, y, *ends = np.array(table).T
                spread = {"xerr": np.abs(ends[:2] - x), "yerr": np.abs(ends[2:] - y)}
                axes.errorbar(
                    x, y, **spread, fmt="o", ms=3, lw=0.6, color=colour, label="agrees" if agrees else "disagrees"
                )
        axes.axline((rows[0].observed,) * 2, slope=1, color=INK, lw=0.8, label="equal")
        axes.set(xlabel=f"predicted {rows[0].name}", ylabel=f"simulated {rows[0].name}")
        axes.legend()
    return figure


def _error_by_length(validation: Validation) -> Figure:
    figure = Figure(figsize=(9, 3))
    for (name, errors), axes in zip(
        validation.errors.items(), figure.subplots(1, len(validation.errors), squeeze=False)[0], strict=True
    ):
        axes.semilogx(validation.lengths, errors, "o-", color=ACCENT)
        axes.set_xticks(validation.lengths, [f"{length:,}" for length in validation.lengths])
        axes.minorticks_off()
        axes.set(xlabel="legs in a journey", ylabel=f"mean error of {name}", ylim=(0, None))
    return figure
