"""The decoding engine, which has a process to itself."""
