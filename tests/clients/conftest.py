from tests.support.service import rig, service, shared_service, spikes  # noqa: F401
