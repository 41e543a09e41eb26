"""The `kinewave` command, and the commands that need only the core."""
