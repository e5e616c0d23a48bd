"""Tables of distances between two sets of frames."""
