"""From recordings to binned, split and screened rows."""
