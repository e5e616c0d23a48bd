// The one matrix product, for small matrices, Gram matrices and blocks of tall ones alike.
//
// Vectors run either along the rows of one matrix, which are padded to whole vectors, or `Across`
// the same entry of several matrices. Either way a row is a run of vectors, and an entry is read as
// a vector. So each algorithm is written once.
#pragma once

#include "vector.hpp"

namespace stiefel::ENGINE {

template <class T, bool Across>
ALWAYS_INLINE Vec<T> read_entry(const T* at) {
  return Across ? Vec<T>::load(at) : Vec<T>::all(*at);
}

// out = left · right, or out += that. Strides count numbers.
template <class T>
struct Product {
  const T* left;
  std::ptrdiff_t left_row, left_column;
  const T* right;
  std::ptrdiff_t right_row;
  T* out;
  std::ptrdiff_t out_row;
  int rows, inner, vectors;
  bool adds, upper_only;
};

// Rows × Vectors of the result, which stay in registers throughout.
template <class T, bool Across, int Rows, int Vectors>
ALWAYS_INLINE void multiply_tile(const Product<T>& p, const T* left, const T* right, T* out) {
  using V = Vec<T>;
  V total[Rows][Vectors];
  UNROLLED for (int i = 0; i < Rows; ++i) {
    UNROLLED for (int c = 0; c < Vectors; ++c) total[i][c] = V::all(0);
  }
  for (int k = p.inner; k > 0; --k, left += p.left_column, right += p.right_row) {
    UNROLLED for (int i = 0; i < Rows; ++i) {
      const V factor = read_entry<T, Across>(left + i * p.left_row);
      UNROLLED for (int c = 0; c < Vectors; ++c) {
        total[i][c] = total[i][c] + factor * V::load(right + c * V::size);
      }
    }
  }
  if (p.adds) {
    UNROLLED for (int i = 0; i < Rows; ++i) {
      UNROLLED for (int c = 0; c < Vectors; ++c) {
        total[i][c] = total[i][c] + V::load(out + i * p.out_row + c * V::size);
      }
    }
  }
  UNROLLED for (int i = 0; i < Rows; ++i) {
    UNROLLED for (int c = 0; c < Vectors; ++c) total[i][c].store(out + i * p.out_row + c * V::size);
  }
}

template <class T, bool Across, int Vectors>
ALWAYS_INLINE void multiply_panel(const Product<T>& product, int vector) {
  const Product<T> p = product;  // a copy, which the compiler knows that no store changes
  const int last_column = (vector + Vectors) * (Across ? 1 : Vec<T>::size);
  int rows = p.upper_only ? std::min(p.rows, last_column) : p.rows;
  const T *left = p.left, *right = p.right + vector * Vec<T>::size;
  T* out = p.out + vector * Vec<T>::size;
  for (; rows >= 4; rows -= 4, left += 4 * p.left_row, out += 4 * p.out_row) {
    multiply_tile<T, Across, 4, Vectors>(p, left, right, out);
  }
  if (rows == 3) multiply_tile<T, Across, 3, Vectors>(p, left, right, out);
  if (rows == 2) multiply_tile<T, Across, 2, Vectors>(p, left, right, out);
  if (rows == 1) multiply_tile<T, Across, 1, Vectors>(p, left, right, out);
}

template <class T, bool Across, int Vectors>
NEVER_INLINE void shared_panel(const Product<T>& p, int vector) {
  multiply_panel<T, Across, Vectors>(p, vector);
}

// If the caller's `Vectors` is a constant, so are most sizes, and the loops unroll in place.
template <class T, bool Across, int Vectors>
ALWAYS_INLINE void multiply(const Product<T>& p) {
  if constexpr (Vectors == 4) {
    multiply_panel<T, Across, 2>(p, 0);
    multiply_panel<T, Across, 2>(p, 2);
  } else if constexpr (Vectors > 0) {
    multiply_panel<T, Across, Vectors>(p, 0);
  } else if (p.vectors == 1) {
    shared_panel<T, Across, 1>(p, 0);
  } else {
    // Panels of three load least for their arithmetic, and those of two make up the rest.
    int vector = 0;
    for (; (p.vectors - vector) % 3; vector += 2) shared_panel<T, Across, 2>(p, vector);
    for (; vector < p.vectors; vector += 3) shared_panel<T, Across, 3>(p, vector);
  }
}

}  // namespace stiefel::ENGINE
