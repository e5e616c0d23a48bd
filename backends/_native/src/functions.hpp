// Functions of small matrices, by series and iterations that are made of products.
#pragma once

#include "equations.hpp"

namespace stiefel::ENGINE {

// c₀ = 1, c₁, …; enough for θ/sin θ at radius 1/2, the slowest.
struct Series {
  static constexpr int terms = 64, max_powers = 7;
  double c[terms + 2 * max_powers] = {1};

  // The ratio cₖ₊₁/cₖ is (a + bk) / (d + ek).
  constexpr Series(double a, double b, double d, double e) {
    for (int k = 0; k + 1 < terms + 2 * max_powers; ++k)
      c[k + 1] = c[k] * (a + b * k) / (d + e * k);
  }

  int degree(double radius, double error) const {
    int m = 1;
    for (double power = radius * radius; m < terms && std::abs(c[m + 1]) * power > error; ++m) {
      power *= radius;
    }
    return m;
  }
};

constexpr Series exponential_series(1, 0, 1, 1);
constexpr Series inverse_root_series(-1, -2, 2, 2);   // (1 + x)^(-1/2)
constexpr Series angle_over_sine_series(2, 2, 3, 2);  // θ / sin θ at x = sin²(θ/2)

// Beyond this radius, cancellation in the exponential's series costs more digits than squaring.
constexpr double exponential_radius = 2;

// A matrix with its square, which bounds its spectrum, and room for more powers behind them.
template <class M, class T = typename M::T, class V = typename M::V>
struct Powers {
  M& m;
  const typename M::Temporary first;
  T* const square;

  explicit Powers(M& m) : m(m), first(m, Series::max_powers), square(first + m.size) {}

  // ‖X²‖^½, once X is written to `first`.
  V radius() {
    m.product(square, first, first);
    return sqrt(m.norm(square));
  }

  // The series at X, by Paterson and Stockmeyer's rule.
  void evaluate(T* out, const Series& series, T radius) {
    const int degree = series.degree(radius, M::epsilon / 8) + M::extra_terms, size = m.size;
    int count = 2;
    while (count * (count + 1) < degree && count < Series::max_powers) ++count;
    T* const powers = first;
    for (int j = 2; j < count; ++j) m.product(powers + j * size, powers + (j - 1) * size, powers);
    const typename M::Temporary spare(m);
    const int blocks = (degree + count - 1) / count;
    T *total = blocks % 2 ? out : spare, *previous = blocks % 2 ? spare : out;
    for (int block = blocks - 1; block >= 0; --block, std::swap(total, previous)) {
      V weights[Series::max_powers];
      for (int j = 0; j < count; ++j) weights[j] = V::all(T(series.c[block * count + j + 1]));
      for (int k = 0; k < size; k += V::size) {
        V part = V::all(0);
        for (int j = count - 1; j >= 0; --j)
          part = part + weights[j] * V::load(powers + j * size + k);
        part.store(total + k);
      }
      if (block < blocks - 1) m.product(total, powers + (count - 1) * size, previous, true);
    }
    m.add_identity(out, V::all(1));
  }
};

// expm of a skew matrix, by scaling and squaring.
template <class M, class T = typename M::T, class V = typename M::V>
void expm(M& m, T* out, const T* A) {
  Powers<M> X(m);
  m.copy(X.first, A);
  const V radius = X.radius(), limit = V::all(exponential_radius), one = V::all(1);
  m.require_at_most(radius, 1024);
  // Each lane has its own count: needless squarings would cost it digits.
  V scale = one;
  while (m.worst(scale * radius) > exponential_radius) {
    scale = if_at_most(scale * radius, limit, scale, V::all(0.5) * scale);
  }
  m.scale(X.first, scale, X.first);
  m.scale(X.square, scale * scale, X.square);
  X.evaluate(out, exponential_series, m.worst(scale * radius));
  for (; m.worst(one - scale) > 0; scale = if_at_most(one, scale, scale, scale + scale)) {
    const V done = if_at_most(one, scale, one, V::all(0));
    m.product(X.square, out, out);
    m.sum(out, done, out, one - done, X.square);
  }
}

// The blocks of expm(Z) [I; 0] for Z = [[A, N₀], [I, 0]], with skew A and semidefinite G = -N₀.
// Zᵏ = [[Pₖ, Nₖ₋₁], [Pₖ₋₁, Nₖ₋₂]], where Nₖ = Pₖ N₀ and Pₖ₊₁ = Pₖ A + Nₖ₋₁. So Horner's rule in Z⁴
// needs only these blocks.
template <class M, class T = typename M::T, class V = typename M::V>
void companion(M& m, T* E1, T* E2, const T* A, const T* G) {
  const typename M::Temporary P1(m), P2(m), P3(m), P4(m), N0(m), N2(m), N3(m), upper(m), lower(m);
  const V one = V::all(1);
  // Z is similar to the skew [[A, -√G], [√G, 0]], whose spectrum this bounds.
  m.scale(P2, V::all(-1), G);
  m.product(P2, A, A, true);
  m.product(upper, P2, P2);
  const V bound = sqrt(V::all(T(4) / 3) * sqrt(m.norm(upper)));
  m.require_at_most(bound, 8 * exponential_radius);
  T radius = m.worst(bound), share = 1;
  for (; radius > exponential_radius; radius /= 2) share /= 2;
  // For this share of the way, the lower block comes out too large by its reciprocal.
  m.scale(P1, V::all(share), A);
  m.scale(N0, V::all(-share * share), G);
  m.scale(P2, V::all(share * share), P2);
  m.product(P3, P1, N0);
  m.product(P3, P2, P1, true);
  m.product(N2, P2, N0);
  m.copy(P4, N2);
  m.product(P4, P3, P1, true);
  m.product(N3, P3, N0);
  // The lower block lags one term behind.
  const int last = (exponential_series.degree(radius, M::epsilon / 8) + M::extra_terms) / 4 * 4;
  const auto c = [](int k) { return V::all(T(exponential_series.c[k])); };
  T *top = last % 8 ? upper : E1, *bottom = last % 8 ? lower : E2;
  T *old_top = last % 8 ? E1 : upper, *old_bottom = last % 8 ? E2 : lower;
  for (int k = last; k >= 0; k -= 4, std::swap(top, old_top), std::swap(bottom, old_bottom)) {
    for (int i = 0; i < m.size; i += V::size) {
      const V p1 = V::load(P1 + i), p2 = V::load(P2 + i), p3 = V::load(P3 + i);
      (c(k + 4) * V::load(P4 + i) + c(k + 3) * p3 + c(k + 2) * p2 + c(k + 1) * p1).store(top + i);
      (c(k + 4) * p3 + c(k + 3) * p2 + c(k + 2) * p1).store(bottom + i);
    }
    if (k < last) {
      m.product(top, P4, old_top, true);
      m.product(top, N3, old_bottom, true);
      m.product(bottom, P3, old_top, true);
      m.product(bottom, N2, old_bottom, true);
    }
    m.add_identity(bottom, c(k + 1));
  }
  m.add_identity(E1, one);
  // The square of [[E₁, E₂N₀], [E₂, E₁ - E₂A]], which is the whole of the exponential.
  for (T way = share; way < 1; way *= 2) {
    m.product(N2, E2, N0);
    m.product(N3, E2, P1);
    m.sum(N3, one, E1, V::all(-1), N3);
    m.product(upper, E1, E1);
    m.product(upper, N2, E2, true);
    m.product(lower, E2, E1);
    m.product(lower, N3, E2, true);
    m.copy(E1, upper);
    m.copy(E2, lower);
  }
  if (share < 1) m.scale(E2, V::all(share), E2);
}

// The unitary Q of A = QP. Each step of the iteration multiplies a small singular value by 15/8,
// so `steps` sets the condition number beyond which an entry is declined.
template <class M, class T = typename M::T, class V = typename M::V>
NEVER_INLINE void unitary_factor(M& m, T* Q, const T* A, int steps = 8) {
  constexpr T series_radius = 0.125;  // beyond it, a step costs less than the terms that it saves
  const typename M::Temporary X(m), factor(m);
  Powers<M> E(m);
  const V one = V::all(1), minus_one = V::all(-1);
  // The iteration needs the eigenvalues of XᵀX below 7/3, and is fastest with their mean at 1.
  m.transposed_product(factor, A, A);
  const V mean = m.trace(factor) / V::all(T(m.order));
  m.shift(E.first, one, factor, V::all(0) - mean);
  const V scale = one / max(mean, V::all(0.5) * (mean + m.norm(E.first)));
  m.scale(X, sqrt(scale), A);
  m.shift(E.first, scale, factor, minus_one);
  V radius = E.radius();
  for (; steps > 0 && m.worst(radius) > series_radius; --steps) {
    m.sum(factor, V::all(-0.5), E.first, V::all(0.375), E.square);
    m.copy(Q, X);
    m.product(X, Q, factor, true);
    m.transposed_product(E.first, X, X);
    m.shift(E.first, one, E.first, minus_one);
    radius = E.radius();
  }
  m.require_at_most(radius, series_radius);
  E.evaluate(factor, inverse_root_series, m.worst(radius));
  m.product(Q, X, factor);
}

// The same for any A that is not nearly singular. Newton–Schulz steps come first, each scaled to
// send both ends of the spectrum to one value: that multiplies a small singular value by 5/2.
template <class M, class T = typename M::T, class V = typename M::V>
void distant_unitary_factor(M& m, T* Q, const T* A) {
  const typename M::Temporary X(m), G(m);
  const V one = V::all(1);
  m.transposed_product(G, A, A);
  m.product(X, G, G);
  const V scale = one / sqrt(m.norm(X));
  // The shift outweighs the rounding in G. If it hides a singular value, more steps follow below.
  m.shift(X, scale, G, V::all(8 * M::epsilon));
  inverse_cholesky<M, T>(m, Q, X);
  V low = one / m.norm(Q);
  m.scale(X, sqrt(scale), A);
  m.scale(G, scale, G);
  for (bool first = true; m.worst(one - low) > 0.2; first = false) {
    // No large singular value may fall below a tenth, or it would lose its digits (Chen and Chow).
    const V end = max(low, V::all(0.04)), a = sqrt(V::all(3) / (one + end + end * end));
    const V linear = V::all(1.5) * a, cubic = V::all(-0.5) * a * a * a;
    if (!first) m.transposed_product(G, X, X);
    m.shift(G, cubic, G, linear);
    m.copy(Q, X);
    m.product(X, Q, G);
    low = low * (linear + cubic * low * low);
  }
  unitary_factor<M, T>(m, Q, X);
}

// S^(-1/2), by the series if S is near a multiple of the identity.
template <class M, class T = typename M::T, class V = typename M::V>
void inverse_root(M& m, T* out, const T* S) {
  constexpr T series_radius = 0.3;
  {
    Powers<M> E(m);
    const V scale = V::all(T(m.order)) / m.trace(S);
    m.shift(E.first, scale, S, V::all(-1));
    if (const T radius = m.worst(E.radius()); radius <= series_radius) {
      m.require_at_most(scale, 1 / M::least_square);
      E.evaluate(out, inverse_root_series, radius);
      return m.scale(out, sqrt(scale), out);
    }
  }
  // With S = RᵀR, the polar decomposition R⁻¹ = S^(-1/2) Qᵀ holds the root.
  const typename M::Temporary F(m), Q_transposed(m);
  inverse_cholesky<M, T>(m, F, S);
  unitary_factor<M, T>(m, out, F);
  m.transpose(Q_transposed, out);
  m.product(out, F, Q_transposed);
}

// Θ / sin Θ from cos Θ, for angles up to π/2.
template <class M, class T = typename M::T, class V = typename M::V>
void angle_over_sine(M& m, T* out, const T* cosine) {
  Powers<M> X(m);
  m.scale(X.first, V::all(-0.5), cosine);
  m.add_identity(X.first, V::all(0.5));
  X.evaluate(out, angle_over_sine_series, m.worst(min(X.radius(), V::all(0.5))));
}

}  // namespace stiefel::ENGINE
