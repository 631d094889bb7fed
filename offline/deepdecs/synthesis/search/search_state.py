"""How far a search has come, and the checkpoint from which it can go on."""

import io
import time
import zipfile
from pathlib import Path

import numpy as np

from deepdecs.feedback import log
from deepdecs.synthesis.search.problem import Archive, Problem
from deepdecs_ros.atomic import write_atomically

_SAVE_EVERY_SECONDS = 10.0


class SearchState:
    """`enumerated` counts the controllers that an exhaustive search has finished, in their fixed order."""

    def __init__(self, problem: Problem, checkpoint: Path | None, fingerprint: str) -> None:
        self._checkpoint, self._fingerprint = checkpoint, fingerprint
        self._saved_at = time.monotonic()
        self.archive, self.enumerated = problem.empty(), 0
        if checkpoint and checkpoint.is_file():
            self._resume(problem, checkpoint)

    def _resume(self, problem: Problem, checkpoint: Path) -> None:
        try:
            with np.load(checkpoint) as stored:
                if stored["fingerprint"] != self._fingerprint:
                    return
                columns, enumerated, evaluated = stored["columns"], int(stored["enumerated"]), int(stored["evaluated"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            log.warning(f"{checkpoint}: the checkpoint is damaged, so the search starts again")
            return
        if columns.shape[1]:
            self.archive = self.archive.joined(problem.sift(columns, self.archive.costs))
        self.archive = Archive(**{**vars(self.archive), "evaluated": evaluated})
        self.enumerated = enumerated
        log.info(f"resuming after {evaluated:,} controllers")

    def add(self, found: Archive) -> None:
        self.archive = self.archive.joined(found)
        if time.monotonic() - self._saved_at > _SAVE_EVERY_SECONDS:
            self.save()

    def save(self) -> None:
        self._saved_at = time.monotonic()
        if self._checkpoint:
            archive, buffer = self.archive, io.BytesIO()
            books = {"enumerated": self.enumerated, "evaluated": archive.evaluated}
            np.savez(buffer, fingerprint=self._fingerprint, columns=archive.best_columns, **books)  # type: ignore[arg-type]
            write_atomically(self._checkpoint, buffer.getvalue())

    def discard_checkpoint(self) -> None:
        if self._checkpoint:
            self._checkpoint.unlink(missing_ok=True)
