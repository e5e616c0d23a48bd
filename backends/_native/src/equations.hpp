// Inverses and matrix equations. Lanes cannot pivot apart, so none does: the maps' matrices have a
// positive definite symmetric part, and an entry that would need pivoting is declined.
#pragma once

#include "matrices.hpp"

namespace stiefel::ENGINE {

// Elimination magnifies rounding by about the square of its largest multiplier.
constexpr double max_multiplier = 4;

// A = LW, with positive pivots. W replaces the upper triangle of A, and Lᵀ is optional.
// Returns the largest multiplier.
template <class M, class T = typename M::T, class V = typename M::V>
V eliminate(M& m, T* A, T* L_inverse, T* L_transposed = nullptr) {
  V most = V::all(0);
  m.identity(L_inverse, V::all(1));
  if (L_transposed) m.identity(L_transposed, V::all(1));
  for (int j = 0; j < m.order; ++j) {
    const V pivot = m.get(A, j, j), reciprocal = V::all(1) / pivot;
    m.require_at_most(V::all(M::least_square) - pivot, 0);
    m.require_at_most(pivot, 1 / M::least_square);
    for (int i = j + 1; i < m.order; ++i) {
      const V multiplier = m.get(A, i, j) * reciprocal, size = abs(multiplier);
      most = if_at_most(most, size, size, most);
      m.subtract_row(A, i, multiplier, j, j + 1, m.order);
      m.subtract_row(L_inverse, i, multiplier, j, 0, j + 1);
      if (L_transposed) m.set(L_transposed, j, i, multiplier);
    }
  }
  return most;
}

// B ← W⁻¹B, from the upper triangle of W.
template <class M, class T = typename M::T, class V = typename M::V>
void substitute(M& m, const T* W, T* B) {
  for (int j = m.order - 1; j >= 0; --j) {
    m.scale_row(B, j, V::all(1) / m.get(W, j, j));
    for (int i = 0; i < j; ++i) m.subtract_row(B, i, m.get(W, i, j), j, 0, m.order);
  }
}

// A definite matrix needs no pivoting, whatever its multipliers.
template <class M, class T = typename M::T>
void inverse(M& m, T* out, const T* A, bool symmetric) {
  const typename M::Temporary W(m);
  m.copy(W, A);
  m.require_at_most(eliminate<M, T>(m, W, out), T(symmetric ? 1e30 : max_multiplier));
  substitute<M, T>(m, W, out);
}

// R⁻¹ for S = RᵀR. With S = L D Lᵀ, that is the transpose of D^(-1/2) L⁻¹.
template <class M, class T = typename M::T, class V = typename M::V>
void inverse_cholesky(M& m, T* out, const T* S) {
  const typename M::Temporary W(m), F(m);
  m.copy(W, S);
  eliminate<M, T>(m, W, F);
  for (int i = 0; i < m.order; ++i) m.scale_row(F, i, V::all(1) / sqrt(m.get(W, i, i)));
  m.transpose(out, F);
}

// ‖S - I‖; or where that passes `limit`, a bound on the condition number of S times `weight`.
template <class M, class T = typename M::T, class V = typename M::V>
V spread(M& m, const T* S, T limit, T weight) {
  const typename M::Temporary F(m), work(m);
  m.shift(work, V::all(1), S, V::all(-1));
  const V distance = m.norm(work);
  if (m.worst(distance) <= limit) return distance;
  inverse_cholesky<M, T>(m, work, S);
  m.transpose(F, work);
  m.transposed_product(work, F, F);
  return min(distance, V::all(weight) * m.one_norm(S) * m.one_norm(work));
}

// The X with AX + XAᵀ = B, by Smith's doubling.
template <class M, class T = typename M::T, class V = typename M::V>
void lyapunov(M& m, T* X, const T* A, const T* B, bool symmetric) {
  const typename M::Temporary F(m), C(m), left(m);
  m.shift(left, V::all(1), A, V::all(1));
  inverse<M, T>(m, C, left, symmetric);
  m.transpose(F, C);  // products with a transpose on the left are at hand, so keep Fᵀ and Cᵀ
  m.product(left, C, B);
  m.product(X, left, F);
  m.scale(X, V::all(2), X);
  m.shift(C, V::all(-2), F, V::all(1));
  const T goal = std::sqrt(M::epsilon);
  for (int doublings = 0; doublings < 16 && m.worst(m.norm(C)) > goal; ++doublings) {
    m.transposed_product(left, C, X);
    m.product(X, left, C, true);
    m.product(left, C, C);
    m.copy(C, left);
  }
  m.require_at_most(m.norm(C), goal);
}

// The upper triangular R with AR + (AR)ᵀ = B. With A = LW, it is W⁻¹ Z Lᵀ for the upper triangular
// Z with Z + Zᵀ = L⁻¹BL⁻ᵀ. With `adjoint`, the adjoint of that linear map, applied to B.
template <class M, class T = typename M::T, class V = typename M::V>
void triangular_lyapunov(M& m, T* R, const T* A, const T* B, bool adjoint) {
  const typename M::Temporary W(m), L_inverse(m), L_transposed(m), Z(m), work(m);
  const V one = V::all(1), half = V::all(0.5);
  m.copy(W, A);
  m.require_at_most(eliminate<M, T>(m, W, L_inverse, L_transposed), max_multiplier);
  if (adjoint) {
    m.identity(Z, one);
    substitute<M, T>(m, W, Z);
    m.transposed_product(work, Z, B);
    m.transpose(R, L_transposed);
    m.product(Z, work, R);
    m.triangle(R, Z, half, one, 1);
    m.transposed_product(work, L_inverse, R);
    return m.product(R, work, L_inverse);
  }
  m.product(work, L_inverse, B);
  m.transpose(R, L_inverse);
  m.product(Z, work, R);
  m.triangle(work, Z, half, one, 1);
  m.product(R, work, L_transposed);
  substitute<M, T>(m, W, R);
}

}  // namespace stiefel::ENGINE
