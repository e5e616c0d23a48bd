// One vector register of floats or doubles. Compilers do not find these loops by themselves.
#pragma once

#ifdef __GNUC__
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 4")
#else
#define ALWAYS_INLINE inline
#define NEVER_INLINE
#define UNROLLED
#endif

namespace stiefel::ENGINE {

template <class T>
struct Vec {
  static constexpr int size = VECTOR_BYTES / sizeof(T);
#ifdef VECTOR_TYPES
  typedef T Lanes __attribute__((vector_size(VECTOR_BYTES)));
  typedef T Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(T)), may_alias));
  Lanes lanes;

  static Vec all(T x) { return {x - Lanes{}}; }
  static Vec load(const T* from) { return {*reinterpret_cast<const Unaligned*>(from)}; }
  void store(T* to) const { *reinterpret_cast<Unaligned*>(to) = lanes; }
#else
  T lanes[size];

  static Vec all(T x) {
    Vec v;
    std::fill_n(v.lanes, size, x);
    return v;
  }
  static Vec load(const T* from) {
    Vec v;
    std::copy_n(from, size, v.lanes);
    return v;
  }
  void store(T* to) const { std::copy_n(lanes, size, to); }
#endif
};

// The vector whose lanes are `expression`, in which X(v) stands for the same lane of v.
#ifdef VECTOR_TYPES
#define X(v) v.lanes
#define LANEWISE(expression) \
  return { expression }
#else
#define X(v) v.lanes[k]
#define LANEWISE(expression)                                       \
  Vec<T> result;                                                   \
  for (int k = 0; k < Vec<T>::size; ++k) X(result) = (expression); \
  return result
#endif

template <class T>
ALWAYS_INLINE Vec<T> operator+(Vec<T> a, Vec<T> b) {
  LANEWISE(X(a) + X(b));
}

template <class T>
ALWAYS_INLINE Vec<T> operator-(Vec<T> a, Vec<T> b) {
  LANEWISE(X(a) - X(b));
}

template <class T>
ALWAYS_INLINE Vec<T> operator*(Vec<T> a, Vec<T> b) {
  LANEWISE(X(a) * X(b));
}

template <class T>
ALWAYS_INLINE Vec<T> operator/(Vec<T> a, Vec<T> b) {
  LANEWISE(X(a) / X(b));
}

// `yes` where a ≤ b, and `no` elsewhere and at NaN.
template <class T>
ALWAYS_INLINE Vec<T> if_at_most(Vec<T> a, Vec<T> b, Vec<T> yes, Vec<T> no) {
  LANEWISE(X(a) <= X(b) ? X(yes) : X(no));
}

#undef LANEWISE
#undef X

// NaN in either argument gives NaN, so that it cannot pass a test for size.
template <class T>
ALWAYS_INLINE Vec<T> max(Vec<T> a, Vec<T> b) {
  return if_at_most(a, b, b, if_at_most(b, a, a, a + b));
}

template <class T>
ALWAYS_INLINE Vec<T> min(Vec<T> a, Vec<T> b) {
  return if_at_most(a, b, a, if_at_most(b, a, b, a + b));
}

template <class T>
ALWAYS_INLINE Vec<T> abs(Vec<T> a) {
  return if_at_most(a, Vec<T>::all(0), Vec<T>::all(0) - a, a);
}

template <class T>
ALWAYS_INLINE T sum_of_lanes(Vec<T> a) {
  T even = a.lanes[0], odd = a.lanes[1];
  UNROLLED for (int k = 2; k < Vec<T>::size; k += 2) {
    even += a.lanes[k];
    odd += a.lanes[k + 1];
  }
  return even + odd;
}

template <class T>
ALWAYS_INLINE Vec<T> sqrt(Vec<T> a) {
  for (int k = 0; k < Vec<T>::size; ++k) a.lanes[k] = std::sqrt(a.lanes[k]);
  return a;
}

template <class T>
ALWAYS_INLINE Vec<T> ceil(Vec<T> a) {
  for (int k = 0; k < Vec<T>::size; ++k) a.lanes[k] = std::ceil(a.lanes[k]);
  return a;
}

}  // namespace stiefel::ENGINE
