"""Every cut of every series against the function in mpmath."""

import mpmath
import numpy as np
import pytest
from truth import assert_close, eps

from stiefel_any.backends import get_backend
from stiefel_any.backends._linalg import series


def angle_over_sine(x):
    return 1 / mpmath.sinc(2 * mpmath.asin(mpmath.sqrt(x)))


# The function, the largest radius in use, and the direction of the spectrum.
FUNCTIONS = {
    "EXP": (mpmath.exp, 2, 0.6 + 0.8j),
    "EXP_SKEW": (mpmath.exp, 2, 1j),
    "COS_ROOT": (lambda x: mpmath.cos(mpmath.sqrt(x)), 4, 1),
    "SINC_ROOT": (lambda x: mpmath.sinc(mpmath.sqrt(x)), 4, 1),
    "INV_SQRT": (lambda x: (1 + x) ** -0.5, 0.5, 1),
    "ANGLE_OVER_SINE": (angle_over_sine, 0.5, 1),
}


@pytest.mark.parametrize("precision", ["complex128", "complex64"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_radius(name, precision):
    function, largest, direction = FUNCTIONS[name]
    for radius in [*(largest * 2 ** (-np.arange(128) / 8)), 1e-8, 1e-12, 0.0]:
        x = (radius * direction * np.cos(np.linspace(0, np.pi, 11))).astype(precision)
        with mpmath.workdps(30):
            expected = np.array([complex(function(mpmath.mpc(value))) for value in x.tolist()])
        X = x[:, None, None]
        values = getattr(series, name)(get_backend(X), [X, X * X], radius)
        assert values.dtype == precision
        assert_close(values[:, 0, 0], expected, 3 * eps(precision) * np.abs(expected).max())


@pytest.mark.parametrize("radius", [0.02, 0.06, 0.25])
def test_economising_lowers_the_degree(radius):
    X = np.eye(2)
    taylor = next(m for m in range(80) if abs(series.INV_SQRT.c[m + 1]) * radius ** (m + 1) < 5e-17)
    assert series.INV_SQRT.cut(get_backend(X), radius, X).degree <= 0.9 * taylor
