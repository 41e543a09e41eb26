"""The model file: a zip of `model.json` and one `.npy` per matrix. Loading it executes nothing."""

import hashlib
import io
import json
import math
import zipfile
from dataclasses import fields
from os import PathLike
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter, ValidationError

from kinewave.base.arrays import Floats
from kinewave.base.atomic import replacing
from kinewave.base.errors import KinewaveError
from kinewave.model.checks import check_model
from kinewave.model.spec import Header, Matrices, Model

FORMAT_VERSION = 2
MAX_MODEL_BYTES = 256 * 2**20
_MAX_HEADER_BYTES = 64 * 2**20
_HEADER_NAME = "model.json"
_HEADER = TypeAdapter(Header)


def _members(header: Header, matrices: Matrices) -> dict[str, bytes]:
    # Defaults are left out, so that a field added later does not change an existing model's id.
    body = _HEADER.dump_python(header, mode="json", exclude_defaults=True)
    document = {"format": "kinewave-model", "version": header.format_version, "model": body}
    members = {_HEADER_NAME: json.dumps(document, separators=(",", ":"), allow_nan=False).encode()}
    for name, matrix in vars(matrices).items():
        if matrix is not None:
            buffer = io.BytesIO()
            np.lib.format.write_array(buffer, np.ascontiguousarray(matrix, dtype="<f8"), version=(1, 0))
            members[f"{name}.npy"] = buffer.getvalue()
    return members


def freeze(header: Header, matrices: Matrices) -> Model:
    """Check a model's parts and give it its id."""
    check_model(header, matrices)
    digest = hashlib.sha256(_members(header, Matrices(np.empty(0), np.empty(0)))[_HEADER_NAME])
    for matrix in vars(matrices).values():
        if matrix is not None:
            digest.update(np.ascontiguousarray(matrix, dtype="<f8").data)
    return Model(header, matrices, digest.hexdigest()[:16])


def model_bytes(model: Model) -> bytes:
    """Return the file's content. Equal models give equal bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in _members(model.header, model.matrices).items():
            member = zipfile.ZipInfo(name)
            member.create_system = 3  # Otherwise it records the operating system.
            archive.writestr(member, content)
    if buffer.tell() > MAX_MODEL_BYTES:
        raise KinewaveError(f"the model would take {buffer.tell() >> 20} MiB; the limit is {MAX_MODEL_BYTES >> 20}")
    return buffer.getvalue()


def _matrix(content: bytes) -> Floats:
    buffer = io.BytesIO(content)
    np.lib.format.read_magic(buffer)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(buffer)
    if dtype != np.dtype("<f8") or fortran_order or 8 * math.prod(shape) != len(content) - buffer.tell():
        raise KinewaveError("a matrix is not a whole row-major array of float64")
    return np.frombuffer(content, dtype, offset=buffer.tell()).reshape(shape).astype(np.float64)


def _no_constant(name: str) -> None:
    raise KinewaveError(f"it holds {name}")


def _unpack(archive: zipfile.ZipFile, name: str) -> bytes:
    """Unpack no more than the size that a member declares, which may be a lie."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile bounds no other kind.
        raise KinewaveError(f"{name} is compressed by a method other than deflate")
    with archive.open(member) as file:
        return file.read(member.file_size + 1)  # One more, to reach the end and so check the CRC.


def _parse(archive: zipfile.ZipFile) -> Model:
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    if _HEADER_NAME not in sizes:
        raise KinewaveError("it has no model.json" + ("; it looks like a recording" if sizes else ""))
    if sum(sizes.values()) > MAX_MODEL_BYTES or sizes[_HEADER_NAME] > _MAX_HEADER_BYTES:
        raise KinewaveError(f"it unpacks to more than the limit of {MAX_MODEL_BYTES >> 20} MiB")
    document = json.loads(_unpack(archive, _HEADER_NAME), parse_constant=_no_constant)
    if document["format"] != "kinewave-model":
        raise KinewaveError("its model.json is another program's")
    if document["version"] not in range(1, FORMAT_VERSION + 1):
        raise KinewaveError(
            f"its format version is {document['version']!r}, and this Kinewave reads up to {FORMAT_VERSION}"
        )
    names = [field.name for field in fields(Matrices) if f"{field.name}.npy" in sizes]
    matrices = Matrices(**{name: _matrix(_unpack(archive, f"{name}.npy")) for name in names})
    return freeze(_HEADER.validate_python(document["model"]), matrices)


def parse_model(content: bytes) -> Model:
    """Read a model from a file's content, which need not be trusted."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return _parse(archive)
    except zipfile.BadZipFile:
        problem = "it is truncated, damaged or another kind of file"
    except ValidationError as error:
        first = error.errors()[0]
        problem = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except KinewaveError as error:
        problem = str(error)
    except Exception as error:  # Parsers of damaged bytes raise anything.
        problem = f"it is damaged ({type(error).__name__}: {error})"
    raise KinewaveError(f"not a usable Kinewave model: {problem}")


def is_model_file(path: Path) -> bool:
    """Tell a model from a recording by its first member's name, whatever the file is called."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(30 + len(_HEADER_NAME))
    return start.startswith(b"PK") and start.endswith(_HEADER_NAME.encode())


def load_model(path: str | PathLike[str]) -> Model:
    """Read a model file."""
    try:
        with Path(path).open("rb") as file:
            return parse_model(file.read(min(Path(path).stat().st_size, MAX_MODEL_BYTES + 1)))
    except FileNotFoundError:
        raise KinewaveError(f"{path}: no such file") from None
    except OSError as error:
        raise KinewaveError(f"{path}: {error.strerror}") from error
    except KinewaveError as error:
        raise KinewaveError(f"{path}: {error}") from error


def save_model(model: Model, path: str | PathLike[str]) -> None:
    """Write a model file, whole or not at all."""
    with replacing(Path(path)) as scratch:
        scratch.write_bytes(model_bytes(model))
