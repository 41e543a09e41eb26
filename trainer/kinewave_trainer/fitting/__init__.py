"""Fit chosen equations and a state equation, and lay them out as a model."""
