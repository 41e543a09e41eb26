"""Recordings in memory: events, kinematics and segments."""
