"""The log of a `reconstruct` run: what it holds, and where it goes.

The lines are kept in memory, so that the log of a finished run enters the output folder in one step with its model.
Once the work has begun they also go to a file as they come, which is what a killed run leaves.
"""

from __future__ import annotations

import json
import logging
import os
import platform
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import pycolmap

from gasfm_cli.errors import GasfmError, InputError
from gasfm_cli.io.base.atomic import write_file
from gasfm_cli.io.output.destination import REPORT
from gasfm_cli.io.output.log_files import FAILED_LOG, FIRST_LINE, LOG, SPARE_LOG, free_log_name
from gasfm_cli.runtime.compiled import num_threads
from gasfm_cli.runtime.core_meter import CoreMeter
from gasfm_cli.runtime.failure_log import attach_log, write_temporary_log
from gasfm_cli.runtime.log_capture import capturing
from gasfm_cli.runtime.printable import printable
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Finding, NoModelError
from gasfm_cli.sfm.options import Job
from gasfm_cli.version import __version__

if TYPE_CHECKING:
    from gasfm_cli.strategies.report import FindingRecord, Report

log = logging.getLogger(__name__)

OnLine = Callable[[str], None]

STAGE_WIDTH = 17
MAX_NAMED_VIEWS = 50  # of one finding; report.json has the ids of all


def options_of(job: Job) -> dict[str, Any]:
    """Every option of the job as JSON holds it, under the name of its keyword in the Python API."""
    values = {field.name: getattr(job, field.name) for field in fields(job) if field.name not in ("source", "out")}
    options = {}
    for name, value in values.items():
        options.update(vars(value) if is_dataclass(value) else {name: value})
    return {name: _as_json(value) for name, value in options.items()}


def _as_json(value: object) -> object:
    """Callers also pass paths and NumPy's numbers."""
    plain = value.item() if hasattr(value, "item") else value
    return plain if plain is None or isinstance(plain, int | float | str) else str(plain)


class RunLog:
    """Collects what the package logs inside `recording()`. `on_line` gets each line as it comes."""

    def __init__(self, job: Job, stages: Stages, on_line: OnLine | None = None) -> None:
        self.stages = stages
        self.core_meter = CoreMeter(num_threads())
        self.options = options_of(job)
        self._job = job
        self._on_line = on_line
        self._lines = [FIRST_LINE, f"#{'seconds':>8}  {'stage':<{STAGE_WIDTH}}  message"]
        self._started = time.perf_counter()
        self._folder_is_accepted = False
        self._work_has_begun = False
        self._file: TextIO | None = None
        self._in_new_folder: Path | None = None  # the file, if the output folder was made just for it

    @contextmanager
    def recording(self) -> Iterator[None]:
        """If the block fails, the log is saved, and the error learns where."""
        with capturing(self._add), self.core_meter.sampling():
            try:
                self._log_start()
                yield
            except BaseException as error:
                self._log_failure(error)
                if path := self._save_after_failure(error):
                    attach_log(error, path)
                raise
            finally:
                self._close_file()

    def accept_folder(self) -> None:
        """Call this once the output folder has passed its checks. Until then nothing is written there."""
        self._name_beside_model()
        self._folder_is_accepted = True

    def begin_work(self) -> None:
        """Call this once the input has passed its checks. From here on the log is on disk, however the run ends."""
        self._work_has_begun = True
        folder_is_new = not os.path.lexists(self._job.out)
        with suppress(InputError, OSError):  # a full disk is reported when the model is written
            if path := self._write_unfinished():
                self._in_new_folder = path if folder_is_new else None
                self._file = path.open("a", encoding="utf-8", newline="", buffering=1)

    def finish(self, report: Report, folder: Path) -> None:
        """End the log with the outcome, and write it into `folder`, where the result is being put together."""
        self._close_file()
        self.stages.log_totals()
        if cores := report.cores:
            log.info(
                "All cores were busy for %.0f%% of the run, and %.2f of %d on average.",
                100 * cores.all_busy_share,
                cores.mean_busy,
                cores.count,
            )
        for finding in report.findings:
            _log_finding(finding, report.list_names(finding.views, MAX_NAMED_VIEWS) if finding.views else "")
        log.info(
            "Outcome: %s. %d of %d views, %d points, mean reprojection error %.2f px.",
            report.status,
            report.registered,
            report.num_views,
            report.num_points,
            report.mean_error_px,
        )
        (folder / self._name_beside_model()).write_bytes(self._content())
        if self._in_new_folder:  # a result that need not join a folder is put in place by one rename, on any system
            with suppress(OSError):
                self._in_new_folder.unlink()
                self._in_new_folder.parent.rmdir()

    def _name_beside_model(self) -> str:
        name = free_log_name(self._job.out)
        if name is None:
            raise InputError(
                f"{self._job.out}: holds {LOG} and {SPARE_LOG}, which gasfm did not write and will not replace. "
                "Choose another --out."
            )
        return name

    def _add(self, record: logging.LogRecord) -> None:
        texts = [record.getMessage()]
        if record.exc_info and record.exc_info[1]:
            texts += [f"| {line}" for line in "".join(traceback.format_exception(record.exc_info[1])).splitlines()]
        for text in texts:
            line = printable(
                f"{time.perf_counter() - self._started:9.2f}  {self.stages.current:<{STAGE_WIDTH}}  {text}"
            )
            self._lines.append(line)
            with suppress(OSError):  # neither a full disk nor a closed pipe is a reason to stop the work
                if self._file:
                    self._file.write(f"{line}\n")
            with suppress(OSError):
                if self._on_line:
                    self._on_line(line)

    def _content(self) -> bytes:
        return "".join(f"{line}\n" for line in self._lines).encode()

    def _close_file(self) -> None:
        file = self._file
        self._file = None
        if file:
            with suppress(OSError):
                file.close()

    def _log_start(self) -> None:
        job = self._job
        log.info("gasfm %s, started %s", __version__, datetime.now().isoformat(sep=" ", timespec="seconds"))
        log.info(
            "Python %s, pycolmap %s, %s %s, threads: %d",
            platform.python_version(),
            pycolmap.__version__,
            platform.system(),
            platform.machine(),
            num_threads(),
        )
        log.info("Input: %s", job.source if isinstance(job.source, Path) else "tracks given in Python")
        log.info("Output: %s", job.out)
        log.info("Options: %s", json.dumps(self.options, ensure_ascii=False))
        log.info("Seed: %d", job.options.seed)

    def _log_failure(self, error: BaseException) -> None:
        self.stages.log_totals()
        if finding := _finding_behind(error):
            _log_finding(finding)
        if isinstance(error, GasfmError):
            log.info("Outcome: failed. %s", error)
        elif isinstance(error, MemoryError):
            log.info("Outcome: out of memory.", exc_info=error)
        elif isinstance(error, Exception):
            log.info("Outcome: failed, by a fault in gasfm.", exc_info=error)
        else:
            log.info("Outcome: interrupted.")

    def _write_unfinished(self) -> Path | None:
        """Write the lines so far into the output folder, but never over the log of an earlier result."""
        out = self._job.out
        name = free_log_name(out, [FAILED_LOG]) if os.path.lexists(out / REPORT) else free_log_name(out)
        if name is None:
            return None
        write_file(out / name, self._content())
        return out / name

    def _save_after_failure(self, error: BaseException) -> Path | None:
        self._close_file()
        is_refusal = isinstance(error, InputError) and not self._work_has_begun
        if self._folder_is_accepted and not is_refusal:
            with suppress(InputError):
                if path := self._write_unfinished():
                    return path
        if isinstance(error, Exception) and not isinstance(error, GasfmError):  # its traceback must not get lost
            return write_temporary_log(self._content())
        return None


def log_findings(findings: Iterable[Finding]) -> None:
    """For a run that fails, and so gets no report to hold them."""
    for finding in findings:
        _log_finding(finding)


def _log_finding(finding: Finding | FindingRecord, names: str = "") -> None:
    views = f" Views: {names}." if names else ""
    log.info("%s [%s]: %s%s", finding.severity.capitalize(), finding.code, finding.message, views)


def _finding_behind(error: BaseException) -> Finding | None:
    """The jobs wrap the solver's error in one that also names the input."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, NoModelError):
        cause = cause.__cause__
    return cause.finding if cause else None
