"""Minimise a cost of frames: two directions, one step search and one loop, for every library."""
