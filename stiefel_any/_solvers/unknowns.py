"""Read `start`, `kinds` and `mass`."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from .._checks.inputs import Inputs, convert, prepare
from .._checks.mass import check_invertible
from .._checks.scalars import choice
from .._checks.values import check_finite
from .._maps.nearest import nearest_rotation, project_kernel, require_real_square
from ..backends._frames.driver import Driver, Vector
from ..backends._frames.mass import Mass
from ..backends._linalg.dtypes import cast, copy, is_complex, real_dtype
from ..backends._linalg.elementary import join
from ..backends._registry import find_backend
from ..backends._typing import Array
from .trees import Tree

_Kind: TypeAlias = Literal["frame", "subspace", "rotation", "free"]
#: One for all parts, or in the form of `start`.
Kinds: TypeAlias = _Kind | tuple[Any, ...] | list[Any] | Mapping[Any, Any]


class Unknown(NamedTuple):
    """One part of the point."""

    kind: str
    mass: Mass | None = None
    #: X ↦ B⁻¹X.
    unweigh: Callable[[Array], Array] | None = None


def read_start(tree: Tree, start: Any) -> Inputs:
    """The parts in one library and precision. A real one stays real beside complex ones."""
    given = dict(zip(tree.names("start"), tree.parts(start, "start"), strict=True))
    if not given:
        raise ValueError("start is empty; pass an array, or a tuple, list or dict of arrays.")
    inputs = convert(given)
    b, arrays = inputs.b, list(inputs.arrays)
    for i, (name, value) in enumerate(given.items()):
        if not is_complex(b, arrays[i]):
            continue
        alone = convert({name: value})
        if not is_complex(alone.b, alone.arrays[0]):
            with b.context(arrays[i]):
                arrays[i] = cast(b, b.xp.real(arrays[i]), real_dtype(b, arrays[i]))
    return inputs._replace(arrays=tuple(map(b.detach, arrays)))


def read_unknowns(
    driver: Driver, tree: Tree, arrays: Vector, kinds: Any, mass: Any
) -> tuple[list[Unknown], Vector]:
    """Each part, and its projection. One `mass` serves all the parts that are not free."""
    b, unknowns, x = driver.b, [], []
    kinds = [
        choice("kind", kind, get_args(_Kind)) for kind in tree.parts(kinds, "kinds", spread=True)
    ]
    masses = tree.parts(mass, "mass", spread=True)
    for name, X, kind, B in zip(tree.names("start"), arrays, kinds, masses, strict=True):
        if kind == "free":
            if B is not None and (B is not mass or set(kinds) == {"free"}):
                raise ValueError(f"{name} is free, and so has no mass matrix; pass None for it.")
            check_finite(b, name, b.xp.reshape(X, (1, -1)) if X.ndim < 2 else X)
            unknowns.append(Unknown(kind))
            x += driver.keep([copy(b, X)])
            continue
        if X.ndim < 2 and len(arrays) > 1:
            raise ValueError(
                f"{name} has shape {tuple(X.shape)}, but a {kind} has shape (..., n, p); if it is "
                "unconstrained, give it the kind 'free' in kinds."
            )
        own = find_backend(B)
        inputs = prepare(own.detach(B) if own else B, **{name: X})
        if weight := inputs.mass:
            check_invertible(b, weight)
        if kind == "rotation":  # no path leads from a rotation to a reflection
            kind, U = "frame", _as_rotation(inputs, name)
        else:
            U = inputs.run(project_kernel, check=True, name=name)
        (U,) = driver.keep([U])
        unknowns.append(Unknown(kind, weight, driver.inverse(weight, U) if weight else None))
        x.append(b.detach(U))
    return unknowns, x


def _as_rotation(inputs: Inputs, name: str) -> Array:
    """A reflection has many nearest rotations. As a start any serves, so its last column flips."""
    b, (X,) = inputs.b, inputs.arrays
    require_real_square(b, name, X, "the kind 'rotation'")
    is_unique = b.xp.isfinite(nearest_rotation(inputs, False))
    Y = b.xp.where(is_unique, X, join(b, [X[..., :-1], X[..., -1:] / 2], -1))
    return nearest_rotation(inputs._replace(arrays=(Y,)), True, name)
