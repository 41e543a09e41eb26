"""Train on a recording by running `kinewave train`, at the lowest priority, one job at a time."""

import json
import logging
import os
import secrets
import shutil
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from kinewave.base.errors import KinewaveError
from kinewave.model.file import load_model
from kinewave_service.control.service import Service
from kinewave_service.errors import ConflictError, NotFoundError, StorageError

log = logging.getLogger("kinewave")

_KEPT_JOBS = 200


@dataclass
class Job:
    """One run of the trainer."""

    id: str
    recording: str
    options: dict[str, Any]
    started: datetime
    state: Literal["running", "done", "failed", "cancelled"] = "running"
    progress: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    model: str | None = None
    r2: float | None = None
    basic_r2: float | None = None
    against: str | None = None
    activated: bool = False
    error: str | None = None


def _spawn(arguments: list[str]) -> subprocess.Popen[str]:
    """Start the trainer so that it gets only the time that decoding leaves."""
    process = subprocess.Popen(
        [sys.executable, "-m", "kinewave", "train", *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        encoding="utf-8",
        errors="replace",
        creationflags=getattr(subprocess, "IDLE_PRIORITY_CLASS", 0),
    )
    with suppress(OSError):
        if sys.platform != "win32":
            os.setpriority(os.PRIO_PROCESS, process.pid, 19)
        if sys.platform == "linux":
            os.sched_setscheduler(process.pid, os.SCHED_IDLE, os.sched_param(0))
    return process


class Jobs:
    """Jobs are remembered while the service runs. Their models and reports stay in the data folder."""

    def __init__(self, service: Service, folder: Path) -> None:
        self._service, self._folder = service, folder
        self._jobs: dict[str, Job] = {}
        self._running: tuple[subprocess.Popen[str], threading.Thread] | None = None
        self._lock = threading.Lock()

    def all(self) -> list[Job]:
        """List them, newest first."""
        return list(self._jobs.copy().values())[::-1]

    def get(self, job_id: str) -> Job:
        """Find one."""
        if job_id not in self._jobs:
            raise NotFoundError(f"there is no job {job_id[:40]!r}")
        return self._jobs[job_id]

    def report(self, job_id: str) -> Path:
        """Return a finished job's report."""
        if (job := self.get(job_id)).state != "done":
            raise NotFoundError(f"the job is {job.state}, and has no report")
        return self._service.models.report(job.model or "")

    def _latest_recording(self) -> str | None:
        """Find the latest that this service made. In a folder that was never shared, that is any."""
        alone, recordings = not self._service.desk.is_shared(), self._service.recorder.describe_all()
        return next((one["id"] for one in recordings if one["own"] or alone), None)

    def is_reading(self, recording_id: str) -> bool:
        """Tell whether a job is training on a recording."""
        return any(job.state == "running" and job.recording == recording_id for job in self.all())

    def start(
        self,
        recording_id: str | None,
        *,
        refit: bool,
        activate: bool,
        force: bool,
        exclude: list[int],
        name: str,
        **options: Any,
    ) -> Job:
        """Train on a recording, by default the latest, stopping it if need be. `options` are the trainer's flags."""
        service = self._service
        with self._lock:
            if any(job.state == "running" for job in self._jobs.values()):
                raise ConflictError("another job is running; wait for it, or cancel it")
            recording_id = recording_id or self._latest_recording()
            if recording_id is None or (refit and not service.model):
                raise ConflictError(
                    "this service has no recording to train on"
                    if recording_id is None
                    else "no model is active to refit"
                )
            source = service.recorder.path(recording_id)
            scratch = self._folder / secrets.token_hex(6)
            try:
                scratch.mkdir(parents=True)
            except OSError as error:
                raise StorageError(f"cannot write {self._folder}: {error.strerror}") from error
            if recording_id == service.recorder.active:
                service.stop_recording()
            options["exclude"] = ",".join(map(str, sorted({*exclude, *service.orders.disabled}))) or None
            asked = {**options, "refit": refit, "activate": activate, "force": force, "name": name}
            job = Job(scratch.name, recording_id, asked, datetime.now(UTC))
            files = {"output": scratch / "model.kwm", "report": scratch / "report.html"}
            if refit and service.model:
                files["refit"] = service.models.path(service.model.id)
            flags = [
                f"--{name.replace('_', '-')}={str(value).lower() if isinstance(value, bool) else value}"
                for name, value in (options | files).items()
                if value is not None
            ]
            try:
                process = _spawn([str(source.resolve()), *flags, "--json"])
            except OSError as error:
                raise ConflictError(f"the trainer cannot be started: {error.strerror}") from error
            self._jobs = dict([*self._jobs.items(), (job.id, job)][-_KEPT_JOBS:])
            self._running = (
                process,
                threading.Thread(target=self._follow, args=(job, process, files["output"]), daemon=True),
            )
            self._running[1].start()
        log.info("Job %s is training on recording %s", job.id, recording_id)
        return job

    def _follow(self, job: Job, process: subprocess.Popen[str], output: Path) -> None:
        assert process.stdout
        assert process.stderr
        printed: list[str] = []
        reader = threading.Thread(target=printed.extend, args=(process.stdout,), daemon=True)
        reader.start()
        with process:
            for line in map(str.strip, process.stderr):
                (job.warnings if line.startswith("warning: ") else job.progress).append(line.removeprefix("warning: "))
            reader.join()
        with self._lock:
            try:
                if job.state == "running":
                    self._finish(job, process.returncode, "".join(printed), output)
            except (KinewaveError, OSError, ValueError) as error:  # A job left running would block all others.
                job.error, job.state = str(error), "failed"
                log.error("Job %s failed: %s", job.id, error)
            shutil.rmtree(output.parent, ignore_errors=True)

    def _finish(self, job: Job, status: int, printed: str, output: Path) -> None:
        if status:
            last = job.progress[-1] if job.progress else ""
            raise KinewaveError(
                last.removeprefix("error: ")
                if last.startswith("error: ")
                else f"the trainer ended with status {status}"
            )
        model, scores = load_model(output), json.loads(printed)
        label = self._service.recorder.describe(job.recording)["name"] or job.recording
        self._service.models.add(model, job.options["name"] or f"From {label}", job.recording)
        output.with_name("report.html").replace(self._service.models.report(model.id))
        job.against = "intention" if scores["settings"]["intention"] else model.header.target
        job.model, job.r2, job.basic_r2 = model.id, scores["r2"], (scores["basic_test"] or {}).get("r2")
        if job.options["activate"]:
            try:
                if scores["doubts"] and not job.options["force"]:
                    raise KinewaveError("; ".join(scores["doubts"]))
                self._service.activate(model.id, job.options["force"])
                job.activated = True
            except KinewaveError as error:
                job.warnings.append(f"the model was stored, but not activated: {error}")
        job.state = "done"
        log.info("Job %s made model %s", job.id, model.id)

    def cancel(self, job_id: str) -> Job:
        """End a job, and wait until its process is gone."""
        with self._lock:
            job, running = self.get(job_id), self._running
            if job.state != "running" or not running:
                raise ConflictError(f"the job is already {job.state}")
            job.state = "cancelled"
            running[0].kill()
        running[1].join()
        return job

    def close(self) -> None:
        """Cancel whatever is running."""
        for job in self.all():
            with suppress(ConflictError):
                self.cancel(job.id)
