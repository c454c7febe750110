// What a call is given, and how its samples are spread over threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <limits>
#include <new>
#include <optional>
#include <thread>
#include <type_traits>
#include <utility>

using Index = std::ptrdiff_t;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

// A contiguous tensor with `stride` entries a sample, or 0 if the samples share it.
// Without data, every entry is `constant`.
struct Operand {
  void* data = nullptr;
  Index stride = 0;
  double constant = 0;

  template <class T>
  T* of(Index sample) const {
    return static_cast<T*>(data) + sample * stride;
  }
  template <class T>
  T at(Index sample, Index i) const {
    return data ? of<T>(sample)[i] : static_cast<T>(constant);
  }
};

// Find x in [lower, upper] and multipliers y such that M x + q + A' y is zero or
// presses on a bound, and A x <= b with y >= 0 and y (b - A x) = 0. Where
// `is_equality`, A x = b and y has any sign. Together, w = (x, y) has n + m entries.
struct Inequalities {
  Index n, m;
  Operand M, q, lower, upper, A, b;
  const char* is_equality;
};

struct SolveCall {
  Inequalities data;
  Operand start, is_warm;
  double rounding, weak;
  Operand x, y, free, scale, finished, regular, counts;
};

struct ErrorCall {
  Inequalities data;
  Operand x, y, errors;
};

struct AdjointCall {
  Index n, m;
  Operand M, A, free, scale, rhs_x, rhs_y, x, y, residual;
};

struct FactorCall {
  Index size, capacity;
  Operand matrix, diagonal, free, scale, factors, order;
};

struct SubstituteCall {
  Index size, capacity;
  bool transpose;
  Operand factors, order, rhs, result;
};

// Hands out the samples, and tells all threads when to stop.
class Batch {
 public:
  // Runs a function on a team of threads: OpenMP's GOMP_parallel.
  using Team = void (*)(void (*)(void*), void*, unsigned, unsigned);

  // `work` is roughly the multiplications that one sample takes. Only the calling
  // thread asks `is_interrupted`.
  Batch(Index size, double work, double seconds, std::function<bool()> is_interrupted)
      : size_(size),
        chunk_(static_cast<Index>(std::max(1.0, kChunkWork / (work + 1)))),
        deadline_(now() + seconds),
        next_poll_(now() + kPollSeconds),
        is_interrupted_(std::move(is_interrupted)) {}

  // Calls `worker` once on each thread. Returns false if memory ran out.
  bool run(Team team, Index threads, std::function<void()> worker) {
    worker_ = std::move(worker);
    if (team && threads > 1 && size_ > chunk_) {
      // A smaller team would make OpenMP end its other threads, and torch restart them.
      team(work, this, static_cast<unsigned>(threads), 0);
    } else {
      work(this);
    }
    return !is_out_of_memory_;
  }

  // One thread's place in the batch.
  struct Cursor {
    Index sample = -1, end = 0;
  };

  // Moves on to a sample that no other thread has, if there is one.
  bool advance(Cursor& cursor) {
    if (++cursor.sample < cursor.end) return true;
    must_stop();
    cursor.sample = next_.fetch_add(chunk_);
    cursor.end = std::min(cursor.sample + chunk_, size_);
    return cursor.sample < size_ && !is_abandoned_;
  }

  // Tells whether the time is up, or nobody will read the results.
  bool must_stop() {
    const double time = now();
    if (std::this_thread::get_id() == caller_ && time > next_poll_ && !is_abandoned_) {
      next_poll_ = time + kPollSeconds;
      if (is_interrupted_()) is_abandoned_ = true;
    }
    return is_abandoned_ || time > deadline_;
  }

 private:
  // Some microseconds, which is what it costs to wake a thread.
  static constexpr double kChunkWork = 1e5;
  // Polling takes the interpreter's lock, for which another thread may make us wait.
  static constexpr double kPollSeconds = 0.05;

  static double now() {
    const auto time = std::chrono::steady_clock::now().time_since_epoch();
    return std::chrono::duration<double>(time).count();
  }

  static void work(void* self) {
    Batch& batch = *static_cast<Batch*>(self);
    try {
      batch.worker_();
    } catch (const std::bad_alloc&) {
      batch.is_out_of_memory_ = batch.is_abandoned_ = true;
    }
  }

  const Index size_, chunk_;
  const double deadline_;
  double next_poll_;
  const std::function<bool()> is_interrupted_;
  std::function<void()> worker_;
  const std::thread::id caller_ = std::this_thread::get_id();
  std::atomic<bool> is_abandoned_{false}, is_out_of_memory_{false};
  alignas(64) std::atomic<Index> next_{0};
};
