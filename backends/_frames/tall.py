"""Sums of tall products that are written like the mathematics."""

from __future__ import annotations

from .._typing import Array, Term
from .space import Space

#: Where p² is this many times n, a pass over the rows costs less than a p × p product.
SQUAT_RATIO = 32


class Tall:
    """X₁C₁ + X₂C₂ + …, for tall arrays Xᵢ. Operators act on the small factors Cᵢ alone.

    So (K + 2U) @ F - U, with K = ξ - UA, costs two tall products and makes no tall temporary.
    """

    __slots__ = ("space", "terms")

    def __init__(self, space: Space, terms: list[Term]) -> None:
        self.space, self.terms = space, terms

    @classmethod
    def of(cls, space: Space, X: Array) -> Tall:
        return cls(space, [Term(X)])

    def __matmul__(self, C: Array) -> Tall:
        plain = not any(term.is_product for term in self.terms)
        if plain and len(self.terms) > 1 and is_squat(self.terms[0].array):
            return Tall(self.space, [Term(self.evaluate(), C)])  # one product in place of several
        return Tall(self.space, [Term(X, _product(D, C)) for X, D in self.terms])

    def __rmul__(self, scale: float) -> Tall:
        return Tall(self.space, [Term(X, float(scale) * C) for X, C in self.terms])

    def __sub__(self, other: Tall) -> Tall:
        return self + -1 * other

    def __add__(self, other: Tall) -> Tall:
        terms = list(self.terms)
        for term in other.terms:
            same = [i for i, (X, _) in enumerate(terms) if X is term.array]
            if same:
                terms[same[0]] = self._merged(terms[same[0]], term)
            else:
                terms.append(term)
        return Tall(self.space, terms)

    def _merged(self, first: Term, second: Term) -> Term:
        (X, C), (_, D) = first, second
        if first.is_product == second.is_product:
            return Term(X, C + D)
        C, D = (C, D) if first.is_product else (D, C)
        return Term(X, self.space.b.shifted(C, 1, D))

    def evaluate(self) -> Array:
        """The sum. If it is a single array, then that very one."""
        X, C = self.terms[0]
        if len(self.terms) == 1 and isinstance(C, float) and C == 1:
            return X
        return self.space.b.evaluate(self.terms)


def evaluated(X: Tall) -> Tall:
    """The same sum as one array, for a formula that needs it several times."""
    return Tall.of(X.space, X.evaluate())


def gram(X: Tall, Y: Tall) -> Array:
    """XᴴY."""
    return X.space.gram(X.evaluate(), Y.evaluate())


def is_squat(X: Array) -> bool:
    """Whether X is so wide that products, and not passes over its rows, set the cost."""
    return bool(X.shape[-1] ** 2 > SQUAT_RATIO * X.shape[-2])


def evaluate_with_gram(Y: Tall) -> tuple[Array, Array]:
    """The sum Y, as a new array, and YᴴY."""
    X = Y.space.b.evaluate(Y.terms)
    return X, Y.space.gram(X, X)


def _product(D: Array | float, C: Array) -> Array:
    if not isinstance(D, float):
        return D @ C
    return C if D == 1 else D * C
