"""Retractions, logarithms, curves and means on the Stiefel manifold, for any array library.

A point `U` is an (..., n, p) array with orthonormal columns. A tangent `xi` at `U` has the same
shape, and Uᴴξ is skew. Results have the library, dtype and device of the arguments.
"""

import os as _os
import sys as _sys
import types as _types

# In a checkout without symbolic links, `backends` is found beside this package instead.
if not _os.path.isdir(_os.path.join(__path__[0], "backends")):
    __path__.append(_os.path.dirname(__path__[0]))

from . import backends, examples, integrations, subspaces
from ._averages.align import align
from ._averages.averaging import Barycenter
from ._averages.barycenter import barycenter, median
from ._checks.errors import ChartWarning, ConvergenceError, DomainError
from ._config import show_config
from ._coordinates.chart import Chart, chart
from ._distances.pairwise import pairwise_distances
from ._interpolation.interpolants import Interpolant
from ._interpolation.interpolate import interpolate
from ._maps.curves import Curve, connect, curve
from ._maps.projections import is_point, is_tangent, project, project_tangent
from ._maps.retraction import inverse_retract, retract
from ._maps.riemannian import distance, exp, inner, log, norm, riemannian_gradient
from ._maps.sampling import random_point, random_tangent
from ._maps.transport import parallel_transport, riemannian_hessian, transport
from ._methods import METHODS, Exponential, Method, Metric, Retraction
from ._solvers.minimize import minimize
from ._solvers.result import Minimum
from .backends._typing import AnyArray as Array

__version__ = "0.1.0"

__all__ = [
    "METHODS",
    "Array",
    "Barycenter",
    "Chart",
    "ChartWarning",
    "ConvergenceError",
    "Curve",
    "DomainError",
    "Exponential",
    "Interpolant",
    "Method",
    "Metric",
    "Minimum",
    "Retraction",
    "align",
    "backends",
    "barycenter",
    "chart",
    "connect",
    "curve",
    "distance",
    "examples",
    "exp",
    "inner",
    "integrations",
    "interpolate",
    "inverse_retract",
    "is_point",
    "is_tangent",
    "log",
    "median",
    "minimize",
    "norm",
    "pairwise_distances",
    "parallel_transport",
    "project",
    "project_tangent",
    "random_point",
    "random_tangent",
    "retract",
    "riemannian_gradient",
    "riemannian_hessian",
    "show_config",
    "subspaces",
    "transport",
]

# A pickled geoopt parameter names the functions of its own pair by their module. New pickles get
# the public path, and those of format 1 find their private ones.
for _name in __all__:
    if isinstance(globals()[_name], _types.FunctionType):
        globals()[_name].__module__ = __name__
for _name in ("_basics", "_riemannian"):
    _sys.modules[f"{__name__}.{_name}"] = _sys.modules[__name__]
