"""Routes for storing and switching models."""

from fastapi import APIRouter, Request
from starlette.concurrency import run_in_threadpool
from starlette.responses import FileResponse

from kinewave.model.file import parse_model
from kinewave_service.api import schemas
from kinewave_service.api.context import Current
from kinewave_service.api.schemas import problems
from kinewave_service.errors import ConflictError, NotFoundError

router = APIRouter(prefix="/v1", tags=["models"])

BINARY = {"content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}}


@router.get("/models")
def list_models(service: Current) -> list[schemas.ModelSummary]:
    """List the stored models, newest first."""
    return [schemas.ModelSummary.model_validate(summary) for summary in service.models.summaries()]


@router.post("/models", responses=problems(413, 422, 507), openapi_extra={"requestBody": {"required": True, **BINARY}})
async def upload_model(service: Current, request: Request) -> schemas.ModelChoice:
    """Store the model file that is the body, of up to 256 MiB. It is not made active."""
    model = await run_in_threadpool(parse_model, await request.body())
    await run_in_threadpool(service.models.add, model)
    return schemas.ModelChoice(id=model.id)


@router.get("/models/{model_id}", response_class=FileResponse, responses={200: BINARY, **problems(404, 422)})
def download_model(service: Current, model_id: str) -> FileResponse:
    """Download a stored model's file."""
    path = service.models.path(model_id)
    return FileResponse(path, media_type="application/octet-stream", filename=path.name)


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
    """Switch back to the model that was active before this one."""
    if not service.orders.previous_model:
        raise ConflictError("no other model has been active")
    return switch_model(service, schemas.ModelSwitch(id=service.orders.previous_model, force=bool(how and how.force)))
