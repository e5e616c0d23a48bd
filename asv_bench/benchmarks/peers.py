"""Reference lines: the same maps in pymanopt, geoopt and plain SciPy."""

import importlib
from collections.abc import Callable
from functools import partial

import stiefel_any as st

from . import baseline
from .common import SHAPES, Array, on, step

Call = Callable[[], Array]
PAIRS = {"pymanopt": ["qr", "polar", "exp"], "geoopt": ["qr", "cayley", "exp"]}


def contest(peer: str, method: str, shape: tuple[int, ...]) -> tuple[Call, Call]:
    """Our retraction and the peer's, on the same input."""
    try:
        module = importlib.import_module(peer)
    except ImportError:
        raise NotImplementedError(f"{peer} is not installed") from None
    U, xi = on("torch" if peer == "geoopt" else "numpy", "float64", *step(shape))
    if peer == "pymanopt":
        options = {"k": shape[0] if shape[2:] else 1, "retraction": method.replace("exp", "qr")}
        manifold = module.manifolds.Stiefel(*shape[-2:], **options)
        theirs = manifold.exp if method == "exp" else manifold.retraction
    elif method == "cayley":
        if shape[-2] > 5000:
            raise NotImplementedError("geoopt's Cayley map forms an n × n matrix")
        theirs = module.CanonicalStiefel().retr
    else:
        theirs = getattr(module.EuclideanStiefel(), "expmap" if method == "exp" else "retr")
    return partial(st.retract, U, xi, method=method), partial(theirs, U, xi)


class Peers:
    params = [
        [f"{peer} {method}" for peer, methods in PAIRS.items() for method in methods],
        ["ours", "theirs"],
        list(SHAPES),
    ]
    param_names = ["map", "side", "shape"]

    def setup(self, name: str, side: str, shape: str) -> None:
        self.call = contest(*name.split(), SHAPES[shape])[side == "theirs"]

    def time_retract(self, *_: str) -> None:
        self.call()


class SciPy:
    params = [baseline.METHODS, ["small", "paper", "tall"]]
    param_names = ["method", "shape"]

    def setup(self, method: str, shape: str) -> None:
        self.U, self.xi = step(SHAPES[shape])

    def time_there_and_back(self, method: str, shape: str) -> None:
        baseline.there_and_back(self.U, self.xi, method)
