"""Stream recordings to a service as if they were live."""
