// What Python hands over: a list of primitives, recorded from a formula, and the arrays.
//
// A program works on registers, each a real square matrix or one number, and on slots, each a tall
// array. A complex matrix is a real one of twice the order, with [[x, y], [-y, x]] for x + iy.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <thread>
#include <vector>

namespace stiefel {

// `to`, `a` and `b` are registers unless stated; x and y are constants. A pair is a matrix and its
// derivative, in two adjacent registers. A sum over the rows uses the call's weights, if it has
// any.
// clang-format off
#define STIEFEL_OPERATIONS(_)                                                         \
  _(identity)            /* x I */                                                    \
  _(probe)               /* a fixed irregular first column */                         \
  _(shift)               /* x a + y I */                                              \
  _(sum)                 /* x a + y b */                                              \
  _(scale)               /* a times the number b */                                   \
  _(product)             /* a b */                                                    \
  _(transposed_product)  /* a' b */                                                   \
  _(transpose)           /* a' */                                                     \
  _(fold)                /* the complex Gram matrix, from the real one a */           \
  _(triangle)            /* x times the diagonal of a, and y times all above it */    \
  _(pair)                /* the pair of a and b */                                    \
  _(norm)                /* x times the Frobenius norm of a */                        \
  _(largest)             /* the largest magnitude in a */                             \
  _(dot)                 /* x tr(a' b) */                                             \
  _(number)              /* x */                                                      \
  _(plus) _(times) _(over) _(maximum)          /* of the numbers a and b */           \
  _(root) _(ceiling) _(same)                   /* of the number a */                  \
  _(exceeds)             /* 1 if the number a is above b, else 0 */                   \
  _(taylor_degree)       /* that exp needs up to the radius a */                      \
  _(require)             /* decline the entry unless the number a is at most x */     \
  _(repeat)              /* go to instruction b if any a > 0 */                       \
  _(answer)              /* the number a is the result */                             \
  _(inverse) _(inverse_cholesky) _(spread)     /* see equations.hpp */                \
  _(lyapunov) _(triangular_lyapunov)                                                  \
  _(unitary_factor) _(inverse_root)            /* see functions.hpp */                \
  _(expm) _(angle_over_sine)                   /* of pairs, if x is not 0 */          \
  _(companion)           /* likewise; its two results are adjacent */                 \
  _(pass)                /* run the next a instructions on each block of rows: */     \
  _(gram)                /*   (slot a)' (slot b) */                                   \
  _(tall_dot)            /*   the trace of that */                                    \
  _(column)              /*   slot a's column: (slot a) times the first row of b */   \
  _(column_gram)         /*   (slot a's column)' (slot b), as a first row */          \
  _(add_product)         /*   add (slot a) b to the new rows; y = 0 starts them */    \
  _(add_multiple)        /*   add x (slot a), likewise */                             \
  _(keep)                /*   the new rows go to slot `to`; if x, for later passes */
// clang-format on

enum class Op : int {
#define STIEFEL_ENUMERATOR(name) name,
  STIEFEL_OPERATIONS(STIEFEL_ENUMERATOR)
#undef STIEFEL_ENUMERATOR
};

struct Instruction {
  Op op;
  int to, a, b;
  double x, y;
  int retry;  // the attempt that is left with an entry which this declines

  bool sums_rows() const { return op == Op::gram || op == Op::tall_dot || op == Op::column_gram; }
};

// The slots are the tall results, the arguments, those that need memory of their own, and those
// that last for one pass.
struct Program {
  std::vector<Instruction> code;
  int registers = 0;
  int results = 0, arguments = 0, stored = 0, slots = 0;
  int columns = 0, attempt = 0;
  bool is_complex = false, is_double = false;

  // The order of the registers.
  int width() const { return is_complex ? 2 * columns : columns; }
};

constexpr int max_axes = 8, max_arrays = 8, max_slots = 24;

// Strides count real numbers. Along a batch axis that is broadcast, the stride is zero.
struct Strided {
  void* data;
  std::ptrdiff_t batch[max_axes], row, column;
};

// Lets a long call end early. Only the thread that made it asks Python, and seldom.
class Watch {
 public:
  explicit Watch(bool (*interrupted)()) : interrupted_(interrupted) {}
  bool stopped();

 private:
  using Clock = std::chrono::steady_clock;
  bool (*const interrupted_)();
  const std::thread::id owner_ = std::this_thread::get_id();
  Clock::time_point last_ = Clock::now();
  std::atomic<bool> stopped_{false};
};

// A library lends its threads by a function like `torch_parallel_for`: begin, end, grain, task.
using Task = void (*)(std::int64_t begin, std::int64_t end, void* context);
using Pool = std::int32_t (*)(std::int64_t, std::int64_t, std::int64_t, Task, void* context);

struct Call {
  const Program* program;
  Pool pool;
  int axes, threads;
  std::ptrdiff_t batch[max_axes], entries, rows;
  Strided arrays[max_arrays];  // the tall results, which are contiguous, and then the arguments
  void* answers;               // one number for each entry, as the result
  Strided weights;             // one for each row, or no data
  unsigned char* pending;      // for each entry, the attempt that is to serve it; 0 once served
  Watch* watch;
};

const char* operation_names();

// The instruction sets that this build and this processor share, best first.
std::vector<const char*> instruction_sets();
// False if `interrupted` ended it.
bool run(Call& call, int instruction_set, bool (*interrupted)());

// Run `work` on up to so many threads. With no `pool` they end with the call, so forking is safe.
void on_threads(Pool pool, int count, const std::function<void()>& work);

namespace baseline {
void run(const Call& call);
}
namespace avx2 {
void run(const Call& call);
}

#if defined(__GNUC__) && defined(__x86_64__)
#define STIEFEL_HAS_AVX2
#endif

}  // namespace stiefel
