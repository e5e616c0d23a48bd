"""The Grassmann manifold: functions of the spans of frames, whatever their bases.

A subspace is given by any (..., n, p) array with orthonormal columns that span it, so signs and
the order of columns do not matter, and nothing needs `stiefel_any.align`. A tangent `xi` at `U`
has Uᴴξ = 0. Libraries, dtypes, batches and `mass` are as for the functions of `stiefel_any`.
"""

from ._averages import barycenter, median
from ._coordinates import chart
from ._interpolation import interpolate
from ._maps import angles, connect, distance, exp, log, parallel_transport, project_tangent
from ._minimize import minimize
from ._pairwise import pairwise_distances

__all__ = [
    "angles",
    "barycenter",
    "chart",
    "connect",
    "distance",
    "exp",
    "interpolate",
    "log",
    "median",
    "minimize",
    "pairwise_distances",
    "parallel_transport",
    "project_tangent",
]

# Pickles and documentation then name the public path.
for _name in __all__:
    globals()[_name].__module__ = __name__
