// Aligned arrays, and the one matrix product that all else is built on.

typedef float Floats __attribute__((vector_size(kVectorBytes), may_alias));
typedef double Doubles __attribute__((vector_size(kVectorBytes), may_alias));

// The vector that begins at an aligned address.
inline Floats& vector_at(float* p) { return *reinterpret_cast<Floats*>(p); }
inline Doubles& vector_at(double* p) { return *reinterpret_cast<Doubles*>(p); }
inline Floats vector_at(const float* p) { return *reinterpret_cast<const Floats*>(p); }
inline Doubles vector_at(const double* p) {
  return *reinterpret_cast<const Doubles*>(p);
}

template <class T>
constexpr Index kLanes = kVectorBytes / sizeof(T);

constexpr Index round_up(Index size, Index unit) {
  return (size + unit - 1) / unit * unit;
}

// Lengths are padded to whole vectors of any type, so that loops have no remainder.
constexpr Index padded(Index size) { return round_up(size, 16); }

// Zeros at first, aligned and padded.
template <class T>
class Array {
 public:
  explicit Array(Index size)
      : memory_(new char[padded(size) * sizeof(T) + kAlignment]()) {
    const auto address = reinterpret_cast<std::uintptr_t>(memory_);
    data_ = reinterpret_cast<T*>(memory_ + (kAlignment - address % kAlignment));
  }
  Array(const Array&) = delete;
  Array& operator=(const Array&) = delete;
  ~Array() { delete[] memory_; }
  operator T*() const { return data_; }

 private:
  static constexpr std::size_t kAlignment = 64;
  char* memory_;
  T* data_;
};

// Unlike std::clamp and std::fmax, these become single instructions.
template <class T>
inline T larger(T a, T b) {
  return a > b ? a : b;
}
template <class T>
inline T smaller(T a, T b) {
  return a < b ? a : b;
}
template <class T>
inline T clamped(T value, T lower, T upper) {
  return smaller(upper, larger(lower, value));
}

// The largest size of an entry, or infinity if one is NaN.
inline double largest(const double* v, Index size) {
  double most = 0;
#pragma omp simd reduction(max : most)
  for (Index i = 0; i < size; ++i) {
    const double entry = v[i] == v[i] ? std::abs(v[i]) : kInfinity;
    most = most > entry ? most : entry;
  }
  return most;
}

enum class Entries { kPlain, kSquared, kAbsolute };

// A matrix as `count` aligned lines of `length` entries, `stride` apart.
template <class T>
struct Lines {
  const T* data;
  Index count, length, stride;
  // If set, only these `count` lines are used.
  const int* chosen = nullptr;
};

// Adds the weighted lines to `kWidth` vectors of `sum`, which stay in registers.
template <Entries kEntries, int kWidth, class T>
inline void add_strip(T* sum, const Lines<T>& lines, const T* weights, Index first) {
  constexpr Index lanes = kLanes<T>;
  decltype(vector_at(weights)) totals[kWidth];
#pragma GCC unroll 8
  for (int v = 0; v < kWidth; ++v) totals[v] = vector_at(sum + first + v * lanes);
  for (Index k = 0; k < lines.count; ++k) {
    const Index line = lines.chosen ? lines.chosen[k] : k;
    const T* entries = lines.data + line * lines.stride + first;
#pragma GCC unroll 8
    for (int v = 0; v < kWidth; ++v) {
      auto entry = vector_at(entries + v * lanes);
      if constexpr (kEntries == Entries::kSquared) entry *= entry;
      if constexpr (kEntries == Entries::kAbsolute) entry = entry < 0 ? -entry : entry;
      totals[v] += weights[line] * entry;
    }
  }
#pragma GCC unroll 8
  for (int v = 0; v < kWidth; ++v) vector_at(sum + first + v * lanes) = totals[v];
}

// sum += weights[0] * line 0 + weights[1] * line 1 + ...
template <Entries kEntries = Entries::kPlain, class T>
void add_lines(T* sum, const Lines<T> lines, const T* weights) {
  constexpr Index lanes = kLanes<T>;
  Index first = 0, left = (lines.length + lanes - 1) / lanes;
  // Fewer than four sums at a time would wait for each other's additions.
  for (; left > 7; left -= 4, first += 4 * lanes) {
    add_strip<kEntries, 4>(sum, lines, weights, first);
  }
  switch (left) {
    case 1:
      return add_strip<kEntries, 1>(sum, lines, weights, first);
    case 2:
      return add_strip<kEntries, 2>(sum, lines, weights, first);
    case 3:
      return add_strip<kEntries, 3>(sum, lines, weights, first);
    case 4:
      return add_strip<kEntries, 4>(sum, lines, weights, first);
    case 5:
      return add_strip<kEntries, 5>(sum, lines, weights, first);
    case 6:
      return add_strip<kEntries, 6>(sum, lines, weights, first);
    case 7:
      return add_strip<kEntries, 7>(sum, lines, weights, first);
  }
}

// Lists where `v` is not zero, and returns how many places there are.
template <class T>
Index list_nonzeros(const T* v, Index size, int* places) {
  Index count = 0;
  for (Index i = 0; i < size; ++i) {
    places[count] = static_cast<int>(i);
    count += v[i] != 0;
  }
  return count;
}
