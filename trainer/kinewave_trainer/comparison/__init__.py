"""The paper's comparison of models."""
