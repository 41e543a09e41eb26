"""What the parent learns by following the engine's journal."""
