"""How a route finds the service."""

from typing import Annotated

from fastapi import Depends
from starlette.requests import HTTPConnection

from kinewave_service.service import Service


async def _service(connection: HTTPConnection) -> Service:
    service: Service = connection.app.state.service
    return service


Current = Annotated[Service, Depends(_service)]
