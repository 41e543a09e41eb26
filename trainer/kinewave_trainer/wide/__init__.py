"""The default search: on continuous risk over contiguous folds, across windows, ranks and state models."""
