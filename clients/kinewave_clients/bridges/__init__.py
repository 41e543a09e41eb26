"""Adapters between the service and what labs already run."""
