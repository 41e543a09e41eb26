"""Routes for the flight recorder."""

from collections.abc import Iterator
from pathlib import Path

from fastapi import APIRouter
from starlette.responses import StreamingResponse

from kinewave_service.api import schemas
from kinewave_service.api.context import Current, CurrentJobs
from kinewave_service.api.models import BINARY
from kinewave_service.api.schemas import problems
from kinewave_service.errors import ConflictError

router = APIRouter(prefix="/v1/recordings", tags=["recordings"])

_CHUNK_BYTES = 2**20


@router.get("")
def list_recordings(service: Current) -> list[schemas.Recording]:
    """List the recordings, newest first."""
    return [schemas.Recording.model_validate(one) for one in service.recorder.describe_all(service.desk.neighbours())]


@router.post("", responses=problems(400, 409, 413, 422, 503, 507))
def start_recording(service: Current, new: schemas.NewRecording | None = None) -> schemas.Recording:
    """Record everything that is received, sent or changed from now on."""
    recording_id = service.start_recording(new.name if new else "")
    return schemas.Recording.model_validate(service.recorder.describe(recording_id))


@router.post("/stop", responses=problems(409))
def stop_recording(service: Current) -> schemas.Recording:
    """Stop recording. The file is whole when this answers."""
    return schemas.Recording.model_validate(service.recorder.describe(service.stop_recording()))


def _first_bytes(path: Path, size: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(min(size - file.tell(), _CHUNK_BYTES)):
            yield chunk


@router.get("/{recording_id}/file", response_class=StreamingResponse, responses={200: BINARY, **problems(404, 422)})
def download_recording(service: Current, recording_id: str) -> StreamingResponse:
    """Download a recording; of one that is running, as much as has been written."""
    path = service.recorder.path(recording_id)
    size = path.stat().st_size
    headers = {"Content-Length": str(size), "Content-Disposition": f'attachment; filename="{path.name}"'}
    return StreamingResponse(_first_bytes(path, size), media_type="application/octet-stream", headers=headers)


@router.delete("/{recording_id}", responses=problems(404, 409, 422, 507))
def delete_recording(service: Current, jobs: CurrentJobs, recording_id: str) -> schemas.Deleted:
    """Delete a recording that is neither running nor being trained on."""
    if jobs.is_reading(recording_id):
        raise ConflictError("a job is training on the recording")
    service.recorder.delete(recording_id, service.desk.neighbours())
    return schemas.Deleted(id=recording_id)
