"""Retractions, logarithms, curves and means on the Stiefel manifold, for any array library.

A point `U` is an (..., n, p) array with orthonormal columns. A tangent `xi` at `U` has the same
shape, and Uᴴξ is skew. Results have the library, dtype and device of the arguments.
"""

import os as _os

# In a checkout without symbolic links, `backends` is found beside this package instead.
if not _os.path.isdir(_os.path.join(__path__[0], "backends")):
    __path__.append(_os.path.dirname(__path__[0]))

from . import backends, examples, integrations
from ._align import align
from ._barycenter import Barycenter, barycenter
from ._basics import is_point, is_tangent, project, project_tangent
from ._curves import Curve, connect, curve
from ._errors import ConvergenceError, DomainError
from ._interpolation import Interpolant, interpolate
from ._maps import inverse_retract, retract
from ._methods import METHODS, Exponential, Retraction
from ._riemannian import distance, exp, inner, log, norm, riemannian_gradient
from ._sampling import random_point, random_tangent

__version__ = "0.1.0"

__all__ = [
    "METHODS",
    "Barycenter",
    "ConvergenceError",
    "Curve",
    "DomainError",
    "Exponential",
    "Interpolant",
    "Retraction",
    "align",
    "backends",
    "barycenter",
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
    "norm",
    "project",
    "project_tangent",
    "random_point",
    "random_tangent",
    "retract",
    "riemannian_gradient",
]
