"""Routes for calibration in closed loop."""

from typing import Literal

from fastapi import APIRouter
from pydantic import BaseModel, Field

from kinewave_service.api.context import Current
from kinewave_service.api.schemas import ModelId, Request, problems

router = APIRouter(prefix="/v1/calibration", tags=["calibration"])


class NewCalibration(Request):
    """How long, and how fast."""

    seconds: float = Field(60.0, ge=10, le=1800, description="On the rig's clock. A stop or a stall does not count.")
    speed: float | None = Field(
        None,
        gt=1e-9,
        le=1e9,
        description="Of the assistance, and at most of the decoder. By default, a reach in 0.8 s.",
    )


class Calibration(BaseModel):
    """The running calibration, or the last one."""

    state: Literal["idle", "running", "done", "failed"]
    reason: str | None = Field(None, description="Why it failed. The model that it found is then still active.")
    model: ModelId | None = None
    seconds: float | None = None
    speed: float | None = None
    elapsed_s: float
    assist: float = Field(description="The share of the output that is assistance.")
    explained: float | None = Field(None, description="The share of the intended push that the signal predicts.")


@router.get("")
def calibration(service: Current) -> Calibration:
    """Give the state and the progress."""
    service.monitor.catch_up()
    return Calibration.model_validate(service.calibration.status)


@router.post("", responses=problems(400, 409, 413, 422, 503))
def start_calibration(service: Current, new: NewCalibration | None = None) -> Calibration:
    """Move the cursor with fading assistance, and learn a decoder from the rig's position and target."""
    new = new or NewCalibration.model_validate({})
    service.calibrate(new.seconds, new.speed)
    return calibration(service)


@router.post("/cancel", responses=problems(409, 503))
def cancel_calibration(service: Current) -> Calibration:
    """End it, and go back to the model that it found."""
    service.cancel_calibration()
    return calibration(service)
