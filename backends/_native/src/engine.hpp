// Run a program on each entry of a batch. This file is compiled once for each instruction set.
#pragma once

#include "equations.hpp"
#include "functions.hpp"
#include "rows.hpp"

namespace stiefel::ENGINE {

// Up to these sizes, vectors across several frames beat vectors along the rows of one.
constexpr int across_width = 7, across_entries = 256;
// A long frame is summed in parts that do not depend on the number of threads; so neither does any
// bit of the result.
constexpr int max_parts = 64, least_blocks_in_part = 8;

template <class T, bool Across, int Order>
class Machine {
  using M = Matrices<T, Across, Order>;
  using V = Vec<T>;

 public:
  Machine(const Call& call, int row_threads)
      : call_(call),
        program_(*call.program),
        arrays_(program_.results + program_.arguments),
        m_(program_.width(), program_.registers),
        rows_(call, m_),
        whole_(rows_.block_rows == call.rows),
        row_threads_(row_threads) {
    const std::size_t frame = std::size_t(call.rows) * m_.order;
    if (!whole_ && program_.stored) stored_.reset(new T[frame * program_.stored]);
    for (int k = 0; stored_ && k < program_.stored; ++k)
      origins_[arrays_ + k][0] = &stored_[k * frame];
  }

  // The entry `first` and, across matrices, those that follow it.
  void run(std::ptrdiff_t first) {
    const int lanes = int(std::min<std::ptrdiff_t>(M::step, call_.entries - first));
    unsigned char* const pending = call_.pending + first;
    if (!std::count(pending, pending + lanes, program_.attempt)) return;
    for (int lane = 0; lane < M::step; ++lane) locate(lane, first + std::min(lane, lanes - 1));
    if (whole_) rows_.select(origins_, 0, rows_.block_rows, 0);
    m_.accept_all();
    interpret();
    for (int lane = 0; lane < lanes; ++lane) {
      if (pending[lane] != program_.attempt || (pending[lane] = m_.verdict(lane))) continue;
      for (int slot = 0; whole_ && slot < program_.results; ++slot) rows_.write(slot, lane);
      if (call_.answers) static_cast<T*>(call_.answers)[first + lane] = answer_.lanes[lane];
    }
  }

 private:
  void locate(int lane, std::ptrdiff_t entry) {
    for (int slot = 0; slot < arrays_; ++slot) {
      origins_[slot][lane] = static_cast<T*>(call_.arrays[slot].data);
    }
    for (int axis = call_.axes - 1; axis >= 0; --axis) {
      const std::ptrdiff_t index = axis ? entry % call_.batch[axis] : entry;
      if (axis) entry /= call_.batch[axis];
      for (int slot = 0; slot < arrays_; ++slot) {
        origins_[slot][lane] += index * call_.arrays[slot].batch[axis];
      }
    }
  }

  // It stops early once every lane is declined.
  void interpret() {
    const Instruction* const code = program_.code.data();
    const Instruction* const end = code + program_.code.size();
    int repeats = 0;
    for (const Instruction* at = code; at < end; ++at) {
      m_.retry = at->retry;
      if (at->op == Op::pass) {
        if (!pass(at + 1, at->a)) return;
        at += at->a;
      } else if (at->op == Op::repeat) {
        if (++repeats % 64 == 0 && call_.watch->stopped()) return;
        if (m_.worst(V::load(m_[at->a])) > 0) at = code + at->b - 1;
      } else if (at->op == Op::require) {
        m_.require_at_most(V::load(m_[at->a]), T(at->x));
        if (m_.all_declined()) return;
      } else {
        execute(*at);
      }
    }
  }

  void execute(const Instruction& at) {
    T* const to = m_[at.to];
    const T *a = m_[at.a], *b = m_[at.b];
    const V x = V::all(T(at.x)), y = V::all(T(at.y));
    const int parts = program_.is_complex ? 2 : 1;
    Pairs<M> pairs(m_);
    // clang-format off
    switch (at.op) {
      case Op::identity:            return m_.identity(to, x);
      case Op::probe:               return m_.probe(to);
      case Op::shift:               return m_.shift(to, x, a, y);
      case Op::sum:                 return m_.sum(to, x, a, y, b);
      case Op::scale:               return m_.scale(to, V::load(b), a);
      case Op::product:             return m_.product(to, a, b);
      case Op::transposed_product:  return m_.transposed_product(to, a, b);
      case Op::transpose:           return m_.transpose(to, a);
      case Op::fold:                return m_.fold(to, a);
      case Op::triangle:            return m_.triangle(to, a, x, y, parts);
      case Op::pair:                return m_.copy(to, a), m_.copy(to + m_.size, b);

      case Op::norm:                return (x * m_.norm(a)).store(to);
      case Op::largest:             return m_.largest(a).store(to);
      case Op::dot:                 return (x * m_.dot(a, b)).store(to);
      case Op::number:              return x.store(to);
      case Op::plus:                return (V::load(a) + V::load(b)).store(to);
      case Op::times:               return (V::load(a) * V::load(b)).store(to);
      case Op::over:                return (V::load(a) / V::load(b)).store(to);
      case Op::maximum:             return max(V::load(a), V::load(b)).store(to);
      case Op::root:                return sqrt(V::load(a)).store(to);
      case Op::ceiling:             return ceil(V::load(a)).store(to);
      case Op::same:                return V::load(a).store(to);
      case Op::exceeds:             return if_at_most(V::load(a), V::load(b), V::all(0), V::all(1)).store(to);
      case Op::taylor_degree:       return V::all(T(exponential_series.degree(m_.worst(V::load(a)), M::epsilon / 8))).store(to);
      case Op::answer:              return m_.require_finite(abs(answer_ = V::load(a)));

      case Op::inverse:             return inverse(m_, to, a, at.x);
      case Op::inverse_cholesky:    return inverse_cholesky(m_, to, a);
      case Op::spread:              return spread(m_, a, T(at.x), T(at.y)).store(to);
      case Op::lyapunov:            return lyapunov(m_, to, a, b, at.x);
      case Op::triangular_lyapunov: return triangular_lyapunov(m_, to, a, b, at.x);
      case Op::unitary_factor:      return at.x ? distant_unitary_factor(m_, to, a) : unitary_factor(m_, to, a);
      case Op::inverse_root:        return inverse_root(m_, to, a);
      case Op::expm:                return at.x ? expm(pairs, to, a) : expm(m_, to, a);
      case Op::angle_over_sine:     return at.x ? angle_over_sine(pairs, to, a) : angle_over_sine(m_, to, a);
      case Op::companion:           return at.x ? companion(pairs, to, to + pairs.size, a, b)
                                                : companion(m_, to, to + m_.size, a, b);
      default:                      return;  // the others belong to `interpret` and `Rows`
    }
    // clang-format on
  }

  bool pass(const Instruction* code, int length) {
    int sums = 0;
    for (const Instruction* at = code; at < code + length; ++at) {
      sums += at->sums_rows();
      if (at->op == Op::add_product) m_.require_finite(m_.dot(m_[at->b], m_[at->b]));
    }
    if (m_.all_declined()) return false;
    const typename M::Temporary totals(m_, sums);
    if (whole_) {
      rows_.run(code, length, totals, false);
    } else if constexpr (!Across) {
      by_parts(code, length, totals, sums * m_.size);
    }
    T* total = totals;
    for (const Instruction* at = code; at < code + length; ++at) {
      if (!at->sums_rows()) continue;
      if (at->op == Op::tall_dot) {
        V trace = V::all(0);
        for (int j = 0; j < m_.order; ++j) trace = trace + m_.get(total, 0, j);
        trace.store(m_[at->to]);
      } else {
        m_.complete(m_[at->to], total, at->op == Op::gram && at->a == at->b);
      }
      total += m_.size;
    }
    return true;
  }

  void by_parts(const Instruction* code, int length, T* totals, int size) {
    const std::ptrdiff_t n = call_.rows, block = rows_.block_rows;
    const std::ptrdiff_t span =
        block * std::max<std::ptrdiff_t>(least_blocks_in_part, n / block / max_parts + 1);
    const int parts = int((n + span - 1) / span);
    std::vector<T> partial(std::size_t(parts) * size);
    std::atomic<int> next{0};
    auto work = [&](Rows<M>& rows) {
      for (int part; (part = next++) < parts;) {
        const std::ptrdiff_t end = std::min(n, (part + 1) * span);
        for (std::ptrdiff_t row = part * span; row < end; row += block) {
          if ((row / block) % 256 == 255 && call_.watch->stopped()) return;
          const std::ptrdiff_t count = std::min(block, end - row);
          rows.select(origins_, row, int(count), end - row - count);
          rows.run(code, length, partial.data() + part * size, true);
        }
      }
    };
    if (row_threads_ == 1) {
      work(rows_);
    } else {
      on_threads(call_.pool, std::min(row_threads_, parts), [&] {
        Rows<M> rows(call_, m_);
        work(rows);
      });
    }
    // In pairs, which keeps the rounding of a long sum low.
    for (int gap = 1; gap < parts; gap *= 2) {
      for (int part = 0; part + gap < parts; part += 2 * gap) {
        for (int k = 0; k < size; ++k) partial[part * size + k] += partial[(part + gap) * size + k];
      }
    }
    std::copy_n(partial.data(), size, totals);
  }

  const Call& call_;
  const Program& program_;
  const int arrays_;
  M m_;
  Rows<M> rows_;
  Origins<M> origins_;
  std::unique_ptr<T[]> stored_;
  V answer_ = V::all(0);
  const bool whole_;
  const int row_threads_;
};

// Threads take entries if there are enough to go round, and else share the rows of each.
template <class T, bool Across, int Order = 0>
void run_batch(const Call& call) {
  constexpr int lanes = Across ? Vec<T>::size : 1;
  const bool by_entries = Across || call.entries >= 4 * call.threads;
  // A share takes some milliseconds at most, unless one entry takes longer.
  const int width = call.program->width();
  const std::ptrdiff_t brief = (1 << 20) / ((call.rows + 8 * width) * width * width);
  const std::ptrdiff_t share =
      lanes * (std::min(call.entries / (16 * call.threads), brief) / lanes + 1);
  std::atomic<std::ptrdiff_t> next{0};
  auto work = [&] {
    Machine<T, Across, Order> machine(call, by_entries ? 1 : call.threads);
    for (std::ptrdiff_t first; (first = next.fetch_add(share)) < call.entries;) {
      if (first && call.watch->stopped()) return;
      const std::ptrdiff_t end = std::min(first + share, call.entries);
      for (; first < end; first += lanes) machine.run(first);
    }
  };
  if (by_entries && call.threads > 1) return on_threads(call.pool, call.threads, work);
  work();
}

template <class T>
void run_precision(const Call& call) {
  const int width = call.program->width();
  const bool tiny = width <= across_width && call.rows * width <= across_entries;
  if (!tiny || call.entries < Vec<T>::size) return run_batch<T, false>(call);
#ifdef FIXED_ORDERS
  if (width == 2) return run_batch<T, true, 2>(call);
  if (width == 3) return run_batch<T, true, 3>(call);
  if (width == 4) return run_batch<T, true, 4>(call);
#endif
  run_batch<T, true>(call);
}

void run(const Call& call) {
  call.program->is_double ? run_precision<double>(call) : run_precision<float>(call);
}

}  // namespace stiefel::ENGINE
