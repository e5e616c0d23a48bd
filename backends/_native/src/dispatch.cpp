// Choose the engine for this processor, and start threads.

#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

#include "program.hpp"

namespace stiefel {
namespace {

struct Engine {
  const char* name;
  void (*run)(const Call&);
};

std::vector<Engine> find_engines() {
  std::vector<Engine> found;
#ifdef STIEFEL_HAS_AVX2
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    found.push_back({"AVX2", avx2::run});
  }
#endif
  found.push_back({"baseline", baseline::run});
  return found;
}

const std::vector<Engine>& engines() {
  static const std::vector<Engine> found = find_engines();
  return found;
}

}  // namespace

const char* operation_names() {
#define STIEFEL_NAME(name) #name " "
  return STIEFEL_OPERATIONS(STIEFEL_NAME);
#undef STIEFEL_NAME
}

std::vector<const char*> instruction_sets() {
  std::vector<const char*> names;
  for (const Engine& engine : engines()) names.push_back(engine.name);
  return names;
}

bool Watch::stopped() {
  // Asking takes the GIL, for which it may have to wait some milliseconds.
  const bool asks = !stopped_ && std::this_thread::get_id() == owner_;
  if (asks && Clock::now() - last_ > std::chrono::milliseconds(100)) {
    stopped_ = interrupted_();
    last_ = Clock::now();
  }
  return stopped_;
}

bool run(Call& call, int instruction_set, bool (*interrupted)()) {
  Watch watch(interrupted);
  call.watch = &watch;
  engines().at(instruction_set).run(call);
  call.watch = nullptr;
  return !watch.stopped();
}

void on_threads(Pool pool, int count, const std::function<void()>& work) {
  if (count <= 1) return work();
  std::exception_ptr failure;
  std::mutex lock;
  std::function<void()> guarded = [&] {
    try {
      work();
    } catch (...) {
      const std::lock_guard<std::mutex> hold(lock);
      failure = std::current_exception();
    }
  };
  const Task task = [](auto, auto, void* f) { (*static_cast<std::function<void()>*>(f))(); };
  const bool lent = pool && pool(0, count, 1, task, &guarded) == 0;
  std::vector<std::thread> others;
  others.reserve(count - 1);
  try {
    for (int k = 1; !lent && k < count; ++k) others.emplace_back(guarded);
  } catch (const std::system_error&) {
    // The system has no more threads to give. Those that run share all the work.
  }
  if (!lent) guarded();
  for (std::thread& other : others) other.join();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace stiefel
