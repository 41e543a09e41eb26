"""Training methods. Each is a module that holds a `METHOD`, and `Settings.method` names the one to use."""

from importlib import import_module

from kinewave_trainer.methods.method import Method


def method_named(name: str) -> Method:
    """Load a method only when it is asked for, since scikit-learn takes a second to import."""
    method: Method = import_module(f"{__name__}.{name}").METHOD
    return method
