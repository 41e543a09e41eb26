"""Score sets of equations exactly, by rank-one updates: the fast core of every search."""
