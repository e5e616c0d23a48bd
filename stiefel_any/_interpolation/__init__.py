"""Interpolating and smoothing frames over parameters."""
