"""What the engine should be doing, as one value."""

from dataclasses import dataclass, field

from pydantic import TypeAdapter, ValidationError

from kinewave.base.errors import KinewaveError
from kinewave_service.settings import OutputSettings


@dataclass(frozen=True, kw_only=True)
class Orders:
    """All that a new engine must be told to carry on from the last. Models are named by id."""

    model: str | None = None
    previous_model: str | None = None
    shadow: str | None = None
    running: bool = True
    output: OutputSettings = field(default_factory=OutputSettings)
    disabled: frozenset[int] = frozenset()
    """The channels that are switched off."""

    def to_json(self) -> bytes:
        """Return what `from_json` restores."""
        return _JSON.dump_json(self)

    @staticmethod
    def from_json(text: bytes) -> "Orders":
        """Restore saved orders, which need not be trusted."""
        try:
            return _JSON.validate_json(text)
        except ValidationError as error:
            raise KinewaveError(f"the saved state is damaged: {error.errors()[0]['msg']}") from None


_JSON = TypeAdapter(Orders)
