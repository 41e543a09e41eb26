"""Failures that have an HTTP status of their own. Any other `KinewaveError` is a 422."""

from kinewave.base.errors import KinewaveError


class NotFoundError(KinewaveError):
    """No such model, recording, job or channel."""

    status = 404


class ConflictError(KinewaveError):
    """The request does not fit what the service is doing."""

    status = 409


class UnavailableError(KinewaveError):
    """The engine is starting or restarting."""

    status = 503


class StorageError(KinewaveError):
    """The data folder cannot be written."""

    status = 507
