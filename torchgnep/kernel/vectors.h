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
  explicit Array(Index size) {
    // The aligned operator new is missing where Python is built for older macOS.
    void* memory = nullptr;
    if (posix_memalign(&memory, 64, padded(size) * sizeof(T))) throw std::bad_alloc();
    data_ = static_cast<T*>(memory);
    std::fill_n(data_, padded(size), T{});
  }
  Array(const Array&) = delete;
  Array& operator=(const Array&) = delete;
  ~Array() { std::free(data_); }
  operator T*() const { return data_; }

 private:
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

template <class T>
inline T absolute(T value) {
  return larger(value, -value);
}

constexpr Doubles kZeros{};

// The largest size among the first entries of an Array, or infinity if one is NaN.
inline double largest(const double* v, Index size) {
  Doubles most = kZeros, places;
  for (Index k = 0; k < kLanes<double>; ++k) places[k] = k;
  for (Index i = 0; i < size; i += kLanes<double>) {
    const Doubles entry =
        places < static_cast<double>(size - i) ? vector_at(v + i) : kZeros;
    most = entry == entry ? larger(absolute(entry), most) : kZeros + kInfinity;
  }
  double result = 0;
  for (Index k = 0; k < kLanes<double>; ++k) result = larger<double>(most[k], result);
  return result;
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
      if constexpr (kEntries == Entries::kAbsolute) entry = absolute(entry);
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
