"""Routes for training jobs."""

from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter
from pydantic import BaseModel, Field
from starlette.responses import HTMLResponse, Response

from kinewave_service.api.context import CurrentJobs
from kinewave_service.api.models import PAGE
from kinewave_service.api.schemas import ModelId, Name, RecordingId, Request, problems

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])


class NewJob(Request):
    """What to train on, and how. Options that are left out have the defaults of `kinewave train`."""

    recording: RecordingId | None = Field(
        None, description="By default this service's latest. A running one is stopped first."
    )
    name: Name = ""
    activate: bool = Field(False, description="Switch to the model, if its held-out score shows that it is sound.")
    force: bool = Field(False, description="With activate, switch to it whatever the doubts.")
    refit: bool = Field(False, description="Keep the active model's equations, with its weights as a prior.")
    intention: bool | None = Field(None, description="ReFIT: train on a push towards the target.")
    hold_radius: float | None = Field(None, ge=0, le=1e12)
    decoder: Literal["kalman", "ole", "wiener", "dkf"] | None = None
    equations: Literal["joint", "counts"] | None = None
    search: Literal["stepwise", "none"] | None = None
    preset: Literal["default", "paper"] | None = None
    target: Literal["velocity", "position"] | None = None
    exclude: list[Annotated[int, Field(ge=0, le=65535)]] = Field(
        [], description="Channels to leave out, besides those that are switched off."
    )
    bin_ms: float | None = Field(None, ge=1, le=1000)
    history_ms: float | None = Field(None, ge=1, le=2000)
    test_fraction: float | None = Field(None, ge=0, lt=1)
    seed: int | None = Field(None, ge=0, lt=2**32)


class Job(BaseModel):
    """A run of the trainer. One that fails or is cancelled changes nothing."""

    id: str = Field(examples=["3fa2c19b07de"])
    recording: RecordingId
    options: dict[str, Any]
    started: datetime
    state: Literal["running", "done", "failed", "cancelled"]
    progress: list[str] = Field(description="A line for each step so far.")
    warnings: list[str]
    model: ModelId | None
    r2: float | None = Field(description="On the held-out end of the recording.", examples=[0.78])
    basic_r2: float | None = Field(description="Of the basic count model, on the same bins.", examples=[0.52])
    against: str | None = Field(description="What those scores are against: velocity, position or intention.")
    activated: bool
    error: str | None


@router.get("")
async def list_jobs(jobs: CurrentJobs) -> list[Job]:
    """List this run's jobs, newest first."""
    return [Job.model_validate(job, from_attributes=True) for job in jobs.all()]


@router.post("", responses=problems(400, 404, 409, 413, 422, 507))
def start_job(jobs: CurrentJobs, new: NewJob | None = None) -> Job:
    """Train on a recording, at low priority."""
    options = (new or NewJob.model_validate({})).model_dump()
    return Job.model_validate(jobs.start(options.pop("recording"), **options), from_attributes=True)


@router.get("/{job_id}", responses=problems(404, 422))
async def job(jobs: CurrentJobs, job_id: str) -> Job:
    """Give a job's progress, or its result."""
    return Job.model_validate(jobs.get(job_id), from_attributes=True)


@router.post("/{job_id}/cancel", responses=problems(404, 409, 422))
def cancel_job(jobs: CurrentJobs, job_id: str) -> Job:
    """End a running job."""
    return Job.model_validate(jobs.cancel(job_id), from_attributes=True)


@router.get("/{job_id}/report", response_class=Response, responses={200: PAGE, **problems(404, 422)})
def job_report(jobs: CurrentJobs, job_id: str) -> HTMLResponse:
    """Give the page about a finished job's model."""
    return HTMLResponse(jobs.report(job_id).read_bytes())
