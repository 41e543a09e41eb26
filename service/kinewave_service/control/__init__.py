"""What the engine should be doing, its one owner, and what asks that owner for changes."""
