"""Means and medians of sets of frames, and aligning them first."""
