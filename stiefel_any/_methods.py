"""The table of methods, and how the `method` and `metric` arguments are read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, get_args

from ._checks.scalars import choice, positive_number
from .backends._typing import Array
from .retractions import cayley, polar, polar_light, polar_light_cayley, qr, quasi_geodesic
from .retractions.exponential import Geodesics
from .retractions.protocol import Formulas

Name: TypeAlias = Literal[
    "polar_light",
    "polar_light_cayley",
    "polar",
    "cayley",
    "qr",
    "cholesky_qr",
    "quasi_geodesic",
    "exp",
    "exp_canonical",
]
_TABLE: dict[str, Formulas] = {
    "polar_light": polar_light,
    "polar_light_cayley": polar_light_cayley,
    "polar": polar,
    "cayley": cayley,
    "qr": qr,
    "cholesky_qr": qr,
    "quasi_geodesic": quasi_geodesic,
    "exp": Geodesics(1.0),
    "exp_canonical": Geodesics(0.5),
}
METHODS: tuple[Name, ...] = get_args(Name)
_METRICS = {"euclidean": 1.0, "canonical": 0.5}


@dataclass(frozen=True)
class Exponential:
    """As a `method`: the exponential and logarithm of the metric with parameter `beta` > 0."""

    beta: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", positive_number("beta", self.beta))


class Retraction(NamedTuple):
    """As a `method`: your own pair of functions, ``retract(U, xi)`` and ``inverse(U, V)``.

    A plain tuple of the two, or any object with such attributes, works too. They receive arrays
    of the caller's library, in single or double precision, and must broadcast over batch axes.
    """

    retract: Callable[[Array, Array], Array]
    inverse: Callable[[Array, Array], Array]


class _Maps(Protocol):
    """An object with `retract`, and with `inverse` or `inverse_retract`."""

    @property
    def retract(self) -> Callable[..., Array]: ...


#: A name from `METHODS`, an `Exponential`, or your own pair.
Method: TypeAlias = Name | Exponential | Sequence[Callable[..., Array]] | _Maps
#: A name, or the parameter β > 0.
Metric: TypeAlias = Literal["euclidean", "canonical"] | float
#: A built-in method as a literal, which a compiled graph can hold: its name, or a metric's β.
Key: TypeAlias = str | float


def resolve(method: Any, also: Sequence[str] = ()) -> Key | Retraction:
    if isinstance(method, str):
        return method if method in _TABLE else choice("method", method, (*METHODS, *also))
    if isinstance(method, Exponential):
        return method.beta
    pair = method
    if not isinstance(method, tuple | list):
        inverse = getattr(method, "inverse", getattr(method, "inverse_retract", None))
        pair = (getattr(method, "retract", None), inverse)
    if len(pair) != 2 or not all(map(callable, pair)):
        raise ValueError(
            f"Unknown method {method!r}; choose from {', '.join(map(repr, (*METHODS, *also)))}, "
            "or pass st.Exponential(beta) or a pair of functions (retract, inverse)."
        )
    return Retraction(*pair)


def formulas(key: Key) -> Formulas:
    return _TABLE[key] if isinstance(key, str) else Geodesics(key)


def as_method(key: Key | Retraction) -> Any:
    return Exponential(key) if isinstance(key, float) else key


def describe(key: Key) -> str:
    return repr(key) if isinstance(key, str) else f"Exponential({key})"


def beta_of(metric: Metric) -> float:
    if isinstance(metric, str):
        if metric not in _METRICS:
            raise ValueError(
                f"Unknown metric {metric!r}; choose 'euclidean', 'canonical' or a number beta > 0."
            )
        return _METRICS[metric]
    return positive_number("The metric's beta", metric)
