"""Routes for health, status, run control and output settings."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import PlainTextResponse

from kinewave_service.api import schemas
from kinewave_service.api.context import Current
from kinewave_service.api.metrics import render_metrics
from kinewave_service.api.schemas import problems
from kinewave_service.errors import UnavailableError

router = APIRouter(tags=["decoding"])


@router.get("/healthz", responses=problems(503))
async def health(service: Current) -> schemas.Health:
    """Answer 200 once the service can decode at full speed, or is waiting for a model."""
    if not service.engine.ready.is_set():
        raise UnavailableError(f"the engine is {service.state()}")
    return schemas.Health.model_validate({"state": service.state()})


@router.get("/v1/status")
def status(service: Current) -> schemas.Status:
    """Report the state, the counters and the latency. It never interrupts the engine."""
    engine, monitor = service.engine, service.monitor
    monitor.catch_up()
    return schemas.Status.model_validate(
        {
            "state": service.state(),
            "model": service.orders.model,
            "previous_model": service.orders.previous_model,
            "shadow_model": service.orders.shadow,
            "rig": monitor.rig,
            "pace": monitor.pace,
            "counters": service.counters(),
            "latency_us": monitor.latency.percentiles_us(),
            "recording": service.recorder.active,
            "recording_error": service.recorder.error,
            "engine": {
                "pid": engine.pid,
                "restarts": engine.restarts,
                "last_failure": engine.last_failure,
                "ingest": engine.settings.ingest,
                "publish": engine.settings.publish,
            },
        }
    )


@router.post("/v1/decoding/start")
def start(service: Current) -> schemas.Status:
    """Send decoded values again after a stop."""
    service.set_running(True)
    return status(service)


@router.post("/v1/decoding/stop")
def stop(service: Current) -> schemas.Status:
    """Send zero velocity at once, and in every bin until the next start."""
    service.set_running(False)
    return status(service)


@router.post("/v1/decoding/reset", responses=problems(503))
def reset(service: Current) -> schemas.Status:
    """Restart the filter at the training mean. Lags are kept."""
    service.reset()
    return status(service)


@router.get("/v1/settings")
async def settings(service: Current) -> schemas.Output:
    """Return the gain and the limits."""
    return schemas.Output.model_validate(service.orders.output, from_attributes=True)


@router.put("/v1/settings", responses=problems(400, 413, 422, 503), operation_id="put_settings")
@router.patch("/v1/settings", responses=problems(400, 413, 422, 503))
def change_settings(service: Current, change: schemas.OutputChange) -> schemas.Output:
    """Change the settings that the body names, from the next bin on."""
    output = service.configure(**change.model_dump(exclude_unset=True))
    return schemas.Output.model_validate(output, from_attributes=True)


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(service: Current) -> Response:
    """Return the counters and the latency histogram for Prometheus."""
    return Response(render_metrics(service), media_type=CONTENT_TYPE_LATEST)
