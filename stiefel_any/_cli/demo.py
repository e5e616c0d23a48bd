"""There and back with every method, on every library that is installed."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .. import METHODS, align, exp, inverse_retract, random_point, random_tangent, retract
from .._methods import Method
from ..backends import get_backend
from ..backends._native import engine
from ..backends._typing import Array
from ..examples import fisher_kpp_bases
from .hardware import milliseconds, place, seconds
from .memory import reserve

#: The most frames that the host holds at once.
_HOST_FRAMES = 10


def demo(likes: dict[str, Array], dtype: str, size: Sequence[int] | None) -> None:
    if size:
        reserve(_HOST_FRAMES, size, dtype)
        print(f"Random frames of {size[0]} x {size[1]}, a unit step apart, in {dtype}")
        U = random_point(*size, like=np.empty(0, np.result_type(dtype, float)), rng=0)
        frames: Array = U, exp(U, random_tangent(U, rng=0))
    else:
        print(f"POD bases (100 x 6) of the Fisher-KPP equation at rho = 0.5 and 0.55, in {dtype}")
        frames = align(fisher_kpp_bases([0.5, 0.55]))

    width = max(map(len, ["library", *likes])) + 2
    print(
        f"\n{'method':20}{'library':{width}}{'time (ms)':>10}{'defect':>10}{'round-trip error':>18}"
    )
    for name, like in likes.items():
        U, V = (place(frame, like) for frame in frames)
        for method in METHODS:
            call = partial(_back_and_there, U, V, method)
            W = get_backend(U).to_host(call()).astype(complex)  # this also warms it up
            defect = np.abs(W.conj().T @ W - np.eye(W.shape[1])).max()
            error, time = np.linalg.norm(W - frames[1]), milliseconds(seconds(call, 2, 0.02))
            print(f"{method:20}{name:{width}}{time:>10}{defect:10.1e}{error:18.1e}", flush=True)
    print(f"\nCompiled kernels: {engine().description}")


def _back_and_there(U: Array, V: Array, method: Method) -> Array:
    return retract(U, inverse_retract(U, V, method=method), method=method)
