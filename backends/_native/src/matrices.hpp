// Arithmetic on small square matrices, and the record of which entries of the batch are declined.
#pragma once

#include "product.hpp"

namespace stiefel::ENGINE {

// Uninitialised memory that starts on a cache line.
template <class T>
class Buffer {
 public:
  explicit Buffer(std::size_t count) : owner_(new T[count + 64 / sizeof(T)]) {
    void* start = owner_.get();
    std::size_t room = count * sizeof(T) + 64;
    data = static_cast<T*>(std::align(64, count * sizeof(T), start, room));
  }
  T* data;

 private:
  std::unique_ptr<T[]> owner_;
};

// The sizes of a matrix. Across tiny ones they are constants, since loops would cost as much as
// work.
template <class T, bool Across, int Order>
struct Shape {
  static constexpr int order = Order, vectors = Order, stride = Order * Vec<T>::size;
  static constexpr int size = Order * stride;
  explicit Shape(int) {}
};

template <class T, bool Across>
struct Shape<T, Across, 0> {
  const int order, vectors, stride, size;
  explicit Shape(int order)
      : order(order),
        vectors(Across ? order : (order + Vec<T>::size - 1) / Vec<T>::size),
        stride(vectors * Vec<T>::size),
        size(order * stride) {}
};

// A matrix is a pointer to `size` numbers, with zeros as padding. A number is a vector: all its
// lanes are equal, or it has one for each matrix.
template <class Real, bool IsAcross, int Order>
class Matrices : public Shape<Real, IsAcross, Order> {
  using Sizes = Shape<Real, IsAcross, Order>;

 public:
  using T = Real;
  using V = Vec<T>;
  static constexpr bool across = IsAcross;
  static constexpr int step = across ? V::size : 1;  // from one entry of a row to the next
  static constexpr T epsilon = std::numeric_limits<T>::epsilon();
  // Below this, a sum of squares has lost digits to underflow.
  static constexpr T least_square = std::numeric_limits<T>::min() / (epsilon * epsilon);

  static constexpr int fixed_order = Order;
  static constexpr int extra_terms = 0;  // of a series; see `Pairs`
  using Sizes::order, Sizes::vectors, Sizes::stride, Sizes::size;

  Matrices(int width, int registers)
      : Sizes(width), memory_(std::size_t(registers + max_temporaries) * size), used_(registers) {}

  T* operator[](int index) const { return memory_.data + std::ptrdiff_t(index) * size; }

  // Room for `count` matrices, until the end of the scope.
  class Temporary {
   public:
    explicit Temporary(Matrices& m, int count = 1) : m_(m), first_(m.used_) { m.used_ += count; }
    Temporary(const Temporary&) = delete;
    ~Temporary() { m_.used_ = first_; }
    operator T*() const { return m_[first_]; }

   private:
    Matrices& m_;
    const int first_;
  };

  // Declining. Nothing here tries to handle bad or hard input; the generic code does that.

  int retry = 0;  // of the instruction at hand; the first that declines an entry counts
  void accept_all() { declined_ = V::all(0); }
  void require_at_most(V x, T limit) {
    const V zero = V::all(0), verdict = if_at_most(x, V::all(limit), zero, V::all(T(retry)));
    declined_ = if_at_most(declined_, zero, verdict, declined_);
  }
  void require_finite(V x) { require_at_most(x, std::numeric_limits<T>::max()); }
  int verdict(int lane) const { return int(declined_.lanes[lane]); }
  bool all_declined() const {
    for (int lane = 0; lane < step; ++lane) {
      if (!verdict(lane)) return false;
    }
    return true;
  }
  // The largest finite value among the entries that are not declined; it sets counts of steps.
  T worst(V x) {
    require_finite(x);
    x = if_at_most(declined_, V::all(0), x, V::all(0));
    T result = 0;
    for (int lane = 0; lane < step; ++lane)
      result = result < x.lanes[lane] ? x.lanes[lane] : result;
    return result;
  }

  // Entries and rows.

  V get(const T* A, int i, int j) const { return read_entry<T, across>(A + i * stride + j * step); }
  void set(T* A, int i, int j, V x) const {
    if constexpr (across) {
      x.store(A + i * stride + j * step);
    } else {
      A[i * stride + j] = x.lanes[0];
    }
  }
  // Row i less `factor` times row j, which is zero or unwanted outside columns [from, to).
  void subtract_row(T* A, int i, V factor, int j, int from, int to) const {
    T* target = A + i * stride;
    const T* source = A + j * stride;
    for (int k = from * step / V::size * V::size; k < to * step; k += V::size) {
      (V::load(target + k) - factor * V::load(source + k)).store(target + k);
    }
  }
  void scale_row(T* A, int i, V factor) const {
    for (int k = i * stride, end = k + stride; k < end; k += V::size) {
      (factor * V::load(A + k)).store(A + k);
    }
  }

  // Whole matrices. `out` may be an argument, except in products and transposes.

  void identity(T* out, V x) const {
    for (int k = 0, end = size; k < end; k += V::size) V::all(0).store(out + k);
    for (int i = 0; i < order; ++i) set(out, i, i, x);
  }
  void scale(T* out, V x, const T* A) const {
    for (int k = 0, end = size; k < end; k += V::size) (x * V::load(A + k)).store(out + k);
  }
  void copy(T* out, const T* A) const { scale(out, V::all(1), A); }
  void shift(T* out, V x, const T* A, V y) const {
    scale(out, x, A);
    add_identity(out, y);
  }
  void add_identity(T* A, V x) const {
    for (int i = 0; i < order; ++i) set(A, i, i, get(A, i, i) + x);
  }
  void sum(T* out, V x, const T* A, V y, const T* B) const {
    for (int k = 0, end = size; k < end; k += V::size) {
      (x * V::load(A + k) + y * V::load(B + k)).store(out + k);
    }
  }
  NEVER_INLINE void product(T* out, const T* A, const T* B, bool adds = false) const {
    multiply<T, across, Order>(
        {A, stride, step, B, stride, out, stride, order, order, vectors, adds, false});
  }
  NEVER_INLINE void transposed_product(T* out, const T* A, const T* B) const {
    multiply<T, across, Order>(
        {A, step, stride, B, stride, out, stride, order, order, vectors, false, false});
  }
  void transpose(T* out, const T* A) const {
    if (!across) identity(out, V::all(0));
    for (int i = 0; i < order; ++i) {
      for (int j = 0; j < order; ++j) set(out, i, j, get(A, j, i));
    }
  }
  // Complete a Gram matrix whose padding is arbitrary and, if symmetric, its lower triangle too.
  void complete(T* out, const T* A, bool symmetric) const {
    copy(out, A);
    for (int i = 0; i < order; ++i) {
      for (int k = order * step; k < stride; ++k) out[i * stride + k] = 0;
      for (int j = 0; symmetric && j < i; ++j) set(out, i, j, get(A, j, i));
    }
  }
  void fold(T* out, const T* A) const {
    identity(out, V::all(0));
    for (int i = 0; i < order; i += 2) {
      for (int j = 0; j < order; j += 2) {
        const V re = get(A, i, j) + get(A, i + 1, j + 1), im = get(A, i, j + 1) - get(A, i + 1, j);
        set(out, i, j, re);
        set(out, i, j + 1, im);
        set(out, i + 1, j, V::all(0) - im);
        set(out, i + 1, j + 1, re);
      }
    }
  }

  // `parts` is 2 if the matrix is complex.
  void triangle(T* out, const T* A, V diagonal, V above, int parts) const {
    scale(out, above, A);
    for (int i = 0; i < order; ++i) {
      const int first = i / parts * parts;
      std::fill_n(out + i * stride, first * step, T(0));
      for (int j = first; j < first + parts; ++j) set(out, i, j, diagonal * get(A, i, j));
    }
  }

  // A first column of irregular entries, with magnitudes near 1 so that none hides a defect.
  void probe(T* out) const {
    identity(out, V::all(0));
    unsigned state = 1;
    for (int i = 0; i < order; ++i) {
      state = state * 1664525u + 1013904223u;
      const T x = T(state >> 8) / T(1 << 23) - 1;
      set(out, i, 0, V::all(x + (x < 0 ? T(-0.5) : T(0.5))));
    }
  }

  // Sizes.

  V trace(const T* A) const {
    V total = V::all(0);
    for (int i = 0; i < order; ++i) total = total + get(A, i, i);
    return total;
  }
  V dot(const T* A, const T* B) const {
    V total = V::all(0), other = V::all(0);  // two sums, so that neither waits for its last term
    int k = 0;
    for (; k + V::size < size; k += 2 * V::size) {
      total = total + V::load(A + k) * V::load(B + k);
      other = other + V::load(A + k + V::size) * V::load(B + k + V::size);
    }
    total = total + (k < size ? other + V::load(A + k) * V::load(B + k) : other);
    return across ? total : V::all(sum_of_lanes(total));
  }
  V norm(const T* A) const { return sqrt(dot(A, A)); }
  V one_norm(const T* A) const {
    V most = V::all(0);
    for (int k = 0; k < stride; k += V::size) {
      V total = V::all(0);
      for (int i = 0; i < order; ++i) total = total + abs(V::load(A + i * stride + k));
      most = max(most, total);
    }
    return largest_lane(most);
  }
  V largest(const T* A) const {
    V most = V::all(0), poison = V::all(0);
    for (int k = 0; k < size; k += V::size) {
      const V x = abs(V::load(A + k));
      most = if_at_most(most, x, x, most);
      poison = poison + (x - x);  // NaN once an entry is not finite
    }
    return largest_lane(most + poison);
  }

 private:
  // The companion of pairs takes 18, and a pass one for each of its sums.
  static constexpr int max_temporaries = 24;

  static V largest_lane(V x) {
    V most = x;
    for (int lane = 0; !across && lane < V::size; ++lane) most = max(most, V::all(x.lanes[lane]));
    return most;
  }

  Buffer<T> memory_;
  int used_;
  V declined_ = V::all(0);
};

// The same arithmetic on pairs of a matrix and its derivative, by the product rule. An algorithm
// that runs on these gives the Fréchet derivative of its function (Al-Mohy and Higham 2009).
template <class M>
class Pairs {
 public:
  using T = typename M::T;
  using V = typename M::V;
  static constexpr T epsilon = M::epsilon;
  static constexpr int extra_terms = 2;  // a derivative converges behind its value

  explicit Pairs(M& m) : size(2 * m.size), m_(m) {}

  struct Temporary : M::Temporary {
    explicit Temporary(Pairs& pairs, int count = 1) : M::Temporary(pairs.m_, 2 * count) {}
  };

  void require_at_most(V x, T limit) { m_.require_at_most(x, limit); }
  T worst(V x) { return m_.worst(x); }
  V norm(const T* A) const { return m_.norm(A); }

  void add_identity(T* A, V x) const { m_.add_identity(A, x); }
  NEVER_INLINE void identity(T* out, V x) const {
    m_.identity(out, x);
    m_.identity(out + m_.size, V::all(0));
  }
  NEVER_INLINE void scale(T* out, V x, const T* A) const {
    for (int k : {0, m_.size}) m_.scale(out + k, x, A + k);
  }
  void copy(T* out, const T* A) const { scale(out, V::all(1), A); }
  NEVER_INLINE void sum(T* out, V x, const T* A, V y, const T* B) const {
    for (int k : {0, m_.size}) m_.sum(out + k, x, A + k, y, B + k);
  }
  void product(T* out, const T* A, const T* B, bool adds = false) const {
    m_.product(out, A, B, adds);
    m_.product(out + m_.size, A, B + m_.size, adds);
    m_.product(out + m_.size, A + m_.size, B, true);
  }

  const int size;

 private:
  M& m_;
};

}  // namespace stiefel::ENGINE
