"""The signals, lags and transforms that a search may choose, and their columns of data."""
