"""Routes for storing and switching models."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request
from starlette.concurrency import run_in_threadpool
from starlette.responses import FileResponse, HTMLResponse, Response

from kinewave.model.file import parse_model
from kinewave_service.api import schemas
from kinewave_service.api.context import Current
from kinewave_service.api.schemas import problems
from kinewave_service.errors import ConflictError, NotFoundError
from kinewave_service.storage.notes import add_notes

router = APIRouter(prefix="/v1", tags=["models"])

PAGE: dict[str, Any] = {"content": {"text/html": {}}}
"""Declared for success alone, since failures are JSON."""
BINARY = {"content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}}


@router.get("/models")
def list_models(service: Current) -> list[schemas.ModelSummary]:
    """List the stored models, newest first."""
    return [schemas.ModelSummary.model_validate(summary) for summary in service.models.summaries()]


@router.post("/models", responses=problems(413, 422, 507), openapi_extra={"requestBody": {"required": True, **BINARY}})
async def upload_model(
    service: Current, request: Request, name: Annotated[str, Query(max_length=200)] = ""
) -> schemas.ModelChoice:
    """Store the model file that is the body, of up to 256 MiB. It is not made active."""
    model = await run_in_threadpool(parse_model, await request.body())
    await run_in_threadpool(service.models.add, model, name)
    return schemas.ModelChoice(id=model.id)


@router.get("/models/{model_id}", response_class=FileResponse, responses={200: BINARY, **problems(404, 422)})
def download_model(service: Current, model_id: str) -> FileResponse:
    """Download a stored model's file."""
    path = service.models.path(model_id)
    return FileResponse(path, media_type="application/octet-stream", filename=path.name)


@router.patch("/models/{model_id}", responses=problems(400, 404, 413, 422))
def rename_model(service: Current, model_id: str, renaming: schemas.Renaming) -> schemas.Renaming:
    """Give a stored model a name. Its id stays."""
    add_notes(service.models.path(model_id), name=renaming.name)
    return renaming


@router.get("/models/{model_id}/report", response_class=Response, responses={200: PAGE, **problems(404, 422)})
def model_report(service: Current, model_id: str) -> HTMLResponse:
    """Give the page about a model that was trained here."""
    if not (path := service.models.report(model_id)).is_file():
        raise NotFoundError("the model has no report: only one that a job has trained does")
    return HTMLResponse(path.read_bytes())


@router.delete("/models/{model_id}", responses=problems(404, 409, 422, 507))
def delete_model(service: Current, model_id: str) -> schemas.Deleted:
    """Delete a stored model that is not in use."""
    service.delete_model(model_id)
    return schemas.Deleted(id=model_id)


@router.get("/model", responses=problems(404))
def active_model(service: Current) -> schemas.ModelDescription:
    """Describe the active model."""
    if not service.model:
        raise NotFoundError("no model is active")
    return schemas.ModelDescription.model_validate(service.model.describe())


@router.put("/model", responses=problems(400, 404, 409, 413, 422, 503))
def switch_model(service: Current, choice: schemas.ModelSwitch) -> schemas.ModelDescription:
    """Switch at a bin's edge. A model that cannot decode the live stream is refused, and the old one goes on."""
    return schemas.ModelDescription.model_validate(service.activate(choice.id, choice.force).describe())


@router.post("/model/rollback", responses=problems(400, 404, 409, 413, 422, 503))
def roll_back(service: Current, how: schemas.Forced | None = None) -> schemas.ModelDescription:
    """Switch back to the model that was active before this one. Each further call goes further back."""
    if not service.orders.previous_model:
        raise ConflictError("no other model has been active")
    return schemas.ModelDescription.model_validate(
        service.activate(service.orders.previous_model, bool(how and how.force), back=True).describe()
    )
