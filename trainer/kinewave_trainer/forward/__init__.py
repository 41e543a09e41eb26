"""Forward filters: the kinematics as a penalised linear function of lagged signals."""
