"""How a route finds the service and its parts."""

from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import Depends
from starlette.requests import HTTPConnection

from kinewave_service.control.channels import Channels
from kinewave_service.control.jobs import Jobs
from kinewave_service.control.service import Service


def _part(name: str) -> Callable[[HTTPConnection], Awaitable[object]]:
    async def find(connection: HTTPConnection) -> object:
        return getattr(connection.app.state, name)

    return find


Current = Annotated[Service, Depends(_part("service"))]
CurrentChannels = Annotated[Channels, Depends(_part("channels"))]
CurrentJobs = Annotated[Jobs, Depends(_part("jobs"))]
