"""The models in the data folder. A file is named by its id, never by anything that a user typed."""

import logging
import re
import threading
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from kinewave.base.errors import KinewaveError
from kinewave.model.file import load_model, save_model
from kinewave.model.spec import Model
from kinewave_service.errors import NotFoundError, StorageError
from kinewave_service.storage.notes import add_notes, notes_path, reaches_of, read_notes

log = logging.getLogger("kinewave")

_ID = re.compile(r"[0-9a-f]{16}")
_SUFFIX = ".kwm"


class ModelStore:
    """Keeps every model that has been served, uploaded or trained here."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._summaries: dict[str, dict[str, Any] | None] = {}
        self._lock = threading.Lock()

    def path(self, model_id: str) -> Path:
        """Return a stored model's file."""
        path = self._folder / f"{model_id}{_SUFFIX}"
        if not (_ID.fullmatch(model_id) and path.is_file()):
            raise NotFoundError(f"there is no model {model_id[:40]!r}")
        return path

    def load(self, model_id: str) -> Model:
        """Read a stored model."""
        model = load_model(self.path(model_id))
        if model.id != model_id:
            raise KinewaveError(f"the stored file of model {model_id} has been replaced by another model")
        return model

    def content(self, model_id: str) -> bytes:
        """Return a stored model's file as it is."""
        return self.path(model_id).read_bytes()

    def delete(self, model_id: str) -> None:
        """Remove a stored model for good."""
        try:
            (path := self.path(model_id)).unlink()
            for beside in (notes_path(path), path.with_suffix(".html")):
                beside.unlink(missing_ok=True)
        except OSError as error:
            raise StorageError(f"cannot delete model {model_id}: {error.strerror}") from error

    def add(self, model: Model, name: str = "", source: str | None = None) -> None:
        """Store a model, if the service can run it. It keeps any name that it has; `source` is its recording's id."""
        if model.needs_units:
            raise KinewaveError("a sorted model is for offline comparison: live events carry no sort labels")
        try:
            self.load(model.id)
        except KinewaveError:
            try:
                save_model(model, self._folder / f"{model.id}{_SUFFIX}")
            except KinewaveError as error:
                raise StorageError(str(error)) from error
            with self._lock:
                self._summaries.pop(model.id, None)
        if name and not read_notes(self.path(model.id)).get("name"):
            add_notes(self.path(model.id), name=name, source=source)

    def report(self, model_id: str) -> Path:
        """Return where a model's report is, or would be."""
        return self.path(model_id).with_suffix(".html")

    def _summarise(self, path: Path) -> dict[str, Any] | None:
        try:
            model = self.load(path.stem)
        except KinewaveError as error:
            log.warning("Skipping a stored model: %s", error)
            return None
        provenance = model.header.provenance
        method = str(provenance.get("method") or "")
        is_intended = method in ("calibration", "adaptation") or provenance.get("intention")
        return {
            "id": model.id,
            "decoder": model.header.decoder,
            "target": model.header.target,
            "outputs": model.outputs,
            "equations": len(model.header.equations),
            "r2": model.held_out_r2,
            "method": method,
            "against": "intention" if is_intended else model.header.target,
            "doubts": list(map(str, provenance.get("doubts", []))),
            "units": str(provenance.get("units") or ""),
            "added": datetime.fromtimestamp(path.stat().st_mtime, UTC),
        }

    @staticmethod
    def _noted(path: Path) -> dict[str, Any]:
        notes = read_notes(path)
        named = {"name": str(notes.get("name") or ""), "source": str(notes.get("source") or "") or None}
        return named | {"performance": reaches_of(notes).summary(), "has_report": path.with_suffix(".html").exists()}

    def summaries(self) -> list[dict[str, Any]]:
        """Describe the stored models briefly, newest first."""
        with self._lock:
            paths = [path for path in self._folder.glob(f"*{_SUFFIX}") if _ID.fullmatch(path.stem)]
            for path in paths:
                if path.stem not in self._summaries:
                    self._summaries[path.stem] = self._summarise(path)
            found = [summary | self._noted(path) for path in paths if (summary := self._summaries[path.stem])]
        return sorted(found, key=lambda summary: summary["added"], reverse=True)
