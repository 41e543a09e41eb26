"""Routes for electrodes and for the shadow model."""

from typing import Annotated, Literal

from fastapi import APIRouter, Path
from pydantic import BaseModel, Field

from kinewave_service.api.context import Current, CurrentChannels
from kinewave_service.api.schemas import ModelId, Request, problems

router = APIRouter(prefix="/v1", tags=["adapting"])


class Channel(BaseModel):
    """An electrode. A size is the mean range of its snippets, in their own units."""

    id: int = Field(examples=[17])
    enabled: bool
    automatic: bool = Field(description="It was switched off by auto_drop, and comes back when healthy.")
    left_out: bool = Field(description="It has plainly failed, so the decoder ignores it until it recovers.")
    in_model: bool = Field(description="The active model has equations on it.")
    health: Literal["ok", "silent", "noisy", "shifted", "unknown"]
    rate_hz: float | None = Field(examples=[31.5])
    trained_rate_hz: float | None = Field(examples=[34.2])
    size: float | None
    trained_size: float | None
    binned: float | None = Field(description="The recent mean of its first binned value, such as spike-band power.")
    trained_binned: float | None


class Switch(Request):
    """On or off."""

    enabled: bool = Field(examples=[False])


class Disabled(Request):
    """All the electrodes that are to be off."""

    disabled: list[Annotated[int, Field(ge=0, le=65535)]] = Field(examples=[[4, 17]])


class ShadowChoice(Request):
    """A stored model, or null for none."""

    id: ModelId | None


class Shadow(BaseModel):
    """Pooled R² over the last 7,500 bins of the stream."""

    model: ModelId | None
    bins: int = 0
    r2: float | None = Field(None, description="Of the shadow model, against the rig's kinematics.", examples=[0.71])
    active_r2: float | None = Field(None, description="Of the estimates that were sent, on the same bins.")
    agreement: float | None = Field(None, description="Of the shadow model, against the estimates that were sent.")
    decoder_driven: bool = Field(False, description="The active model moved the cursor, so there is no truth for R².")
    pointing: float | None = Field(None, description="The mean cosine between the shadow's velocity and the target.")
    active_pointing: float | None = None


@router.get("/channels")
def list_channels(service: Current, channels: CurrentChannels) -> list[Channel]:
    """Give each electrode's rate and health."""
    service.monitor.catch_up()
    return [Channel.model_validate(channel) for channel in channels.describe()]


@router.get("/waveforms")
def waveforms(channels: CurrentChannels) -> dict[int, list[list[float]]]:
    """Give a few recent snippets of each electrode, with any wires end to end."""
    return channels.waveforms()


@router.put("/channels", responses=problems(400, 413, 422, 503))
def switch_channels(service: Current, channels: CurrentChannels, wanted: Disabled) -> list[Channel]:
    """Switch these off and all others on, in one step."""
    channels.disable_only(frozenset(wanted.disabled))
    return list_channels(service, channels)


@router.put("/channels/{channel}", responses=problems(400, 404, 413, 422, 503))
def switch_channel(channels: CurrentChannels, channel: Annotated[int, Path(ge=0, le=65535)], switch: Switch) -> Channel:
    """Remove or restore an electrode's equations, between two bins. It stays so across model switches."""
    return Channel.model_validate(channels.switch(channel, switch.enabled))


@router.get("/shadow")
def shadow(service: Current) -> Shadow:
    """Score the shadow model."""
    service.monitor.catch_up()
    return Shadow.model_validate(score.describe() if (score := service.shadow) else {"model": None})


@router.put("/shadow", responses=problems(400, 404, 409, 413, 422, 503))
def set_shadow(service: Current, choice: ShadowChoice) -> Shadow:
    """Run a second model on the live stream. Its estimates are recorded and scored, but never sent."""
    service.set_shadow(choice.id)
    return shadow(service)
