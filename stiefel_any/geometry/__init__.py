"""Metrics, geodesics and projections. Internal: use the functions of `stiefel_any`.

The notation is that of `stiefel_any.retractions`.
"""

__all__: list[str] = []
