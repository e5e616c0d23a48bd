// The tall operations of one pass, on one block of rows at a time, which stays in cache.
#pragma once

#include "matrices.hpp"

namespace stiefel::ENGINE {

// Three such blocks and their factors fit in the first cache. Wide frames outgrow it in any case,
// and need enough rows to repay loading and storing a Gram matrix.
constexpr int block_bytes = 8192, least_block_rows = 48;

// Where the arrays of the entries at hand begin: one for each lane.
template <class M>
using Origins = std::array<std::array<typename M::T*, M::step>, max_slots>;

template <class M, class T = typename M::T, class V = typename M::V>
class Rows {
 public:
  // Across matrices, a whole frame is one block.
  Rows(const Call& call, const M& m)
      : block_rows(int(std::min<std::ptrdiff_t>(
            call.rows, M::across
                           ? call.rows
                           : std::max(least_block_rows, block_bytes / int(sizeof(T)) / m.stride)))),
        call_(call),
        m_(m),
        slots_(call.program->slots),
        memory_(std::size_t(slots_ + 1) * block_rows * m.stride + slots_ * block_rows) {
    for (int slot = 0; slot < slots_; ++slot)
      room_[slot] = memory_.data + slot * block_rows * m.stride;
    fresh_ = memory_.data + slots_ * block_rows * m.stride;
    columns_ = fresh_ + block_rows * m.stride;
  }

  const int block_rows;

  // Turn to `count` rows from `first`. Reading on, into later rows, is allowed if `more` follow.
  void select(const Origins<M>& origins, std::ptrdiff_t first, int count, std::ptrdiff_t more) {
    origins_ = &origins;
    first_ = first;
    count_ = count;
    may_overrun_ = more * m_.order >= V::size;
    std::fill_n(blocks_, slots_, Block{});
  }

  // `sums` receives the sums over the rows, one matrix after another, and `adds` to what is there.
  void run(const Instruction* code, int length, T* sums, bool adds) {
    const int stride = m_.stride;
    for (const Instruction* at = code; at < code + length; ++at) {
      if (at->op == Op::keep) {
        std::swap(fresh_, room_[at->to]);
        blocks_[at->to] = {room_[at->to], stride};
        if (count_ < call_.rows && at->x) write(at->to, 0);
        continue;
      }
      const Block X = block(at->a);
      if (at->op == Op::add_product) {
        multiply<T, M::across, M::fixed_order>({X.data, X.stride, M::step, m_[at->b], stride,
                                                fresh_, stride, count_, m_.order, m_.vectors,
                                                at->y != 0, false});
      } else if (at->op == Op::add_multiple) {
        add_multiple(fresh_, V::all(T(at->x)), X, at->y != 0);
      } else if (at->op == Op::column) {
        if constexpr (!M::across) project(column(at->a), X, m_[at->b]);
      } else {
        sum_rows(*at, sums, X, weighted(block(at->b)), adds);
        sums += m_.size;
      }
    }
  }

  // A frame that is one block stays here between passes, and is written once, at the end.
  void write(int slot, int lane) const {
    const T* from = room_[slot];
    const int width = m_.order, stride = m_.stride, count = count_;
    T* const to = (*origins_)[slot][lane] + first_ * width;
    if (!M::across && width == stride) return copy_vectors(to, from, count * width);
    int row = 0;
    // Whole vectors spill into the next row, which is written after them.
    for (; !M::across && row * width + stride <= count * width; ++row) {
      copy_vectors(to + row * width, from + row * stride, stride);
    }
    for (; row < count; ++row) {
      for (int j = 0; j < width; ++j) to[row * width + j] = from[row * stride + j * M::step + lane];
    }
  }

 private:
  // The padding of a block is arbitrary. It never mixes with the columns proper.
  struct Block {
    const T* data;
    std::ptrdiff_t stride;
  };

  Block block(int slot) {
    if (blocks_[slot].data) return blocks_[slot];
    const Program& program = *call_.program;
    const bool given = slot >= program.results && slot < program.results + program.arguments;
    blocks_[slot] = given ? fetch(slot, call_.arrays[slot].row, call_.arrays[slot].column)
                          : fetch(slot, m_.order, program.is_complex ? 2 : 1);
    return blocks_[slot];
  }

  // The array's own memory if its layout serves; else a copy.
  Block fetch(int slot, std::ptrdiff_t row_stride, std::ptrdiff_t column_stride) const {
    const int width = m_.order, stride = m_.stride, count = count_;
    const int parts = call_.program->is_complex ? 2 : 1, columns = call_.program->columns;
    const bool dense = column_stride == parts || columns == 1,
               packed = dense && row_stride == width;
    T* const to = room_[slot];
    if (M::across && packed) {
      const auto from = (*origins_)[slot];
      for (int k = 0; k < count * width; ++k) {
        V entries;
        for (int lane = 0; lane < M::step; ++lane) entries.lanes[lane] = from[lane][k];
        entries.store(to + k * M::step);
      }
      return {to, stride};
    }
    for (int lane = 0; lane < M::step; ++lane) {
      const T* from = (*origins_)[slot][lane] + first_ * row_stride;
      int row = 0;
      if (!M::across) {
        if ((dense && width == stride) || (packed && may_overrun_)) return {from, row_stride};
        for (; packed && row * width + stride <= count * width; ++row) {
          copy_vectors(to + row * stride, from + row * width, stride);
        }
        std::fill(to + row * stride, to + count * stride, T(0));
      }
      for (int j = 0; j < width; ++j) {
        const T* column = from + (parts == 1 ? j * column_stride : j / 2 * column_stride + j % 2);
        for (int i = row; i < count; ++i)
          to[i * stride + j * M::step + lane] = column[i * row_stride];
      }
    }
    return {to, stride};
  }

  // Each row times its weight, until new rows are next started.
  Block weighted(Block X) const {
    const T* weight = static_cast<const T*>(call_.weights.data);
    if (!weight) return X;
    weight += first_ * call_.weights.row;
    const int stride = m_.stride, count = count_;
    for (int row = 0; row < count; ++row, weight += call_.weights.row, X.data += X.stride) {
      const V w = V::all(*weight);
      for (int k = 0; k < stride; k += V::size)
        (w * V::load(X.data + k)).store(fresh_ + row * stride + k);
    }
    return {fresh_, stride};
  }

  void sum_rows(const Instruction& at, T* out, Block X, Block Y, bool adds) const {
    if (at.op == Op::gram) {
      return multiply<T, M::across, M::fixed_order>({X.data, M::step, X.stride, Y.data, Y.stride,
                                                     out, m_.stride, m_.order, count_, m_.vectors,
                                                     adds, at.a == at.b});
    }
    if (!adds) m_.identity(out, V::all(0));
    if (at.op == Op::tall_dot) {
      weigh(out, Y, [&](int row, int k) { return V::load(X.data + row * X.stride + k); });
    } else if constexpr (!M::across) {
      weigh(out, Y, [factors = column(at.a)](int row, int) { return V::all(factors[row]); });
    }
  }

  // Probes. Only wide frames have them, so vectors run along the rows.

  T* column(int slot) const { return columns_ + slot * block_rows; }

  // out = X z, for a z whose padding is zero.
  void project(T* out, Block X, const T* z) const {
    const int stride = m_.stride, count = count_;
    for (int row = 0; row < count; row += 4) {
      const T* from[4];
      V total[4];
      UNROLLED for (int i = 0; i < 4; ++i) {
        from[i] = X.data + std::min(row + i, count - 1) * X.stride;
        total[i] = V::all(0);
      }
      for (int k = 0; k < stride; k += V::size) {
        UNROLLED for (int i = 0; i < 4; ++i) total[i] =
            total[i] + V::load(from[i] + k) * V::load(z + k);
      }
      UNROLLED for (int i = 0; i < 4; ++i) out[std::min(row + i, count - 1)] =
          sum_of_lanes(total[i]);
    }
  }

  // Add the rows of X to `out`, each entry times factor(row, its place in the row).
  template <class Factor>
  void weigh(T* out, Block X, Factor factor) const {
    const int count = count_;
    for (int k = 0; k < m_.stride; k += V::size) {
      V total[4] = {V::all(0), V::all(0), V::all(0), V::all(0)};
      const T* from = X.data + k;
      int row = 0;
      for (; row + 4 <= count; row += 4, from += 4 * X.stride) {
        UNROLLED for (int i = 0; i < 4; ++i) {
          total[i] = total[i] + factor(row + i, k) * V::load(from + i * X.stride);
        }
      }
      for (; row < count; ++row, from += X.stride)
        total[0] = total[0] + factor(row, k) * V::load(from);
      (V::load(out + k) + ((total[0] + total[1]) + (total[2] + total[3]))).store(out + k);
    }
  }

  void add_multiple(T* out, V factor, Block X, bool adds) const {
    const int stride = m_.stride, count = count_;
    // Where the rows lie as they do here, they are all one run.
    const int runs = X.stride == stride ? 1 : count,
              length = X.stride == stride ? count * stride : stride;
    for (int run = 0; run < runs; ++run, out += stride, X.data += X.stride) {
      for (int k = 0; k < length; k += V::size) {
        const V term = factor * V::load(X.data + k);
        (adds ? V::load(out + k) + term : term).store(out + k);
      }
    }
  }

  static void copy_vectors(T* to, const T* from, int count) {
    for (int k = 0; k < count; k += V::size) V::load(from + k).store(to + k);
  }

  const Call& call_;
  const M& m_;
  const int slots_;
  Buffer<T> memory_;
  T *room_[max_slots], *fresh_, *columns_;  // for each slot, for the new rows, and for the probes
  Block blocks_[max_slots];
  const Origins<M>* origins_ = nullptr;
  std::ptrdiff_t first_ = 0;
  int count_ = 0;
  bool may_overrun_ = false;
};

}  // namespace stiefel::ENGINE
