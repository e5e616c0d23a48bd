// A wide X'Y that is known to be symmetric, from one triangle, which PyTorch does not offer.
#pragma once

#include "matrices.hpp"

namespace stiefel::ENGINE {

// A thread takes a strip of columns at a time, the longest first, and sums it alone.
template <class T>
void hermitian_gram(const Call& call) {
  using V = Vec<T>;
  constexpr int width = 3 * V::size, depth = 256;  // so much of Y stays in the first cache
  const Strided &X = call.arrays[0], &Y = call.arrays[1];
  T* const out = static_cast<T*>(call.answers);
  const std::ptrdiff_t p = call.program->columns;
  std::atomic<std::ptrdiff_t> next{(p + width - 1) / width};
  on_threads(call.pool, call.threads, [&] {
    const Buffer<T> memory((depth + p) * width);
    T *const panel = memory.data, *const strip = panel + depth * width;
    for (std::ptrdiff_t first; (first = --next * width) >= 0;) {
      const int rows = int(std::min(first + width, p)), columns = int(rows - first);
      if (columns < width) std::fill_n(panel, depth * width, T(0));
      for (std::ptrdiff_t k = 0; k < call.rows; k += depth) {
        const int count = int(std::min<std::ptrdiff_t>(depth, call.rows - k));
        for (int i = 0, j; i < count; ++i) {
          const T* const from = static_cast<T*>(Y.data) + (k + i) * Y.row + first * Y.column;
          for (j = 0; Y.column == 1 && j + V::size <= columns; j += V::size)
            V::load(from + j).store(panel + i * width + j);
          for (; j < columns; ++j) panel[i * width + j] = from[j * Y.column];
        }
        multiply<T, false, 0>({static_cast<T*>(X.data) + k * X.row, X.column, X.row, panel, width,
                               strip, width, rows, count, (columns - 1) / V::size + 1, k > 0,
                               false});
      }
      for (int i = 0; i < rows; ++i) std::copy_n(strip + i * width, columns, out + i * p + first);
      for (int j = 0; j < columns; ++j) {
        for (int i = 0; i < first; ++i) out[(first + j) * p + i] = strip[i * width + j];
      }
    }
  });
  *call.pending = 0;
}

}  // namespace stiefel::ENGINE
