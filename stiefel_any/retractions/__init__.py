"""The formulas, one method to a file. Internal: use `stiefel_any.retract` and its relatives.

Throughout, A = Uᴴξ is skew, K = ξ - UA, G = KᴴK, H = ξᴴξ and M = UᴴV. Each file has

- ``retract(b, U, xi, screen)``, whose first pass over the rows takes `screen` along;
- ``inverse(b, U, V, M)``, which gives NaN outside the chart;
- ``curve(b, A, H)``, which decomposes once and returns a picklable ``at(b, t) -> (C1, C2)`` with
  retract(U, tξ) = U C1 + ξ C2.
"""

__all__: list[str] = []
