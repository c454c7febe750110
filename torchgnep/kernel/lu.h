// Crout's LU with partial pivoting, in panels, for matrices that fit in the cache.

// Factors a matrix S, stored by lines, in place: P S = L U. U has a unit diagonal, in
// whose place lie the reciprocals of L's. A singular matrix gives infinities or NaN.
class LU {
 public:
  static constexpr Index kPanel = 8;

  // An odd number of cache lines, or a panel would fall into few sets of the cache.
  static constexpr Index stride_for(Index size) {
    return round_up(size, kPanel) | kPanel;
  }
  static constexpr Index entries_for(Index size) {
    return round_up(size, kPanel) * stride_for(size);
  }

  LU() = default;
  LU(double* entries, int* swaps, Index size)
      : entries_(entries),
        swaps_(swaps),
        size_(size),
        length_(round_up(size, kPanel)),
        stride_(stride_for(size)) {}

  double* line(Index i) const { return entries_ + i * stride_; }
  Lines<double> lines() const { return {entries_, size_, length_, stride_}; }

  // Zeroes the padding. Call it before the lines are filled.
  void clear() {
    for (Index i = 0; i < size_; ++i) {
      std::memset(line(i) + length_ - kPanel, 0, kPanel * sizeof(double));
    }
    std::fill(line(size_), line(length_), 0.0);
  }

  void factor() {
    for (Index first = 0; first < size_; first += kPanel) {
      factor_panel(first);
      Index column = first + kPanel;
      for (; column + kStrip * kWidth <= length_; column += kStrip * kWidth) {
        update_strip<kStrip>(first, column);
      }
      for (; column < length_; column += kWidth) update_strip<1>(first, column);
    }
  }

  // Overwrites the aligned and padded v with inverse(S') v.
  void solve_transposed(double* v) const {
    std::fill(v + size_, v + length_, 0.0);
    for (Index first = 0; first < length_; first += kPanel) {
      double part[kPanel];
#pragma GCC unroll 8
      for (Index j = 0; j < kPanel; ++j) {
        double entry = v[first + j];
#pragma GCC unroll 8
        for (Index i = 0; i < j; ++i) entry -= part[i] * line(first + i)[first + j];
        v[first + j] = part[j] = entry;
      }
      subtract_panel(v, part, first, first + kPanel, length_);
    }
    for (Index first = length_ - kPanel; first >= 0; first -= kPanel) {
      double part[kPanel];
#pragma GCC unroll 8
      for (Index j = kPanel - 1; j >= 0; --j) {
        double entry = v[first + j];
#pragma GCC unroll 8
        for (Index i = kPanel - 1; i > j; --i) {
          entry -= part[i] * line(first + i)[first + j];
        }
        v[first + j] = part[j] = entry * line(first + j)[first + j];
      }
      subtract_panel(v, part, first, 0, first);
    }
    for (Index i = size_ - 1; i >= 0; --i) std::swap(v[i], v[swaps_[i]]);
  }

  // Overwrites v with inverse(S) v.
  void solve(double* v) const {
    for (Index i = 0; i < size_; ++i) std::swap(v[i], v[swaps_[i]]);
    for (Index i = 0; i < size_; ++i)
      v[i] = (v[i] - dot(line(i), v, 0, i)) * line(i)[i];
    for (Index i = size_ - 1; i >= 0; --i) v[i] -= dot(line(i), v, i + 1, size_);
  }

  int sign() const {
    int sign = 1;
    for (Index i = 0; i < size_; ++i) {
      if ((swaps_[i] != i) != (line(i)[i] < 0)) sign = -sign;
    }
    return sign;
  }

 private:
  static constexpr Index kWidth = kLanes<double>, kParts = kPanel / kWidth;
  // So many vectors of each of a panel's lines fit in the registers.
  static constexpr int kStrip = kVectorBytes == 64 ? 3 : 1;

  static double dot(const double* a, const double* b, Index begin, Index end) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = begin; i < end; ++i) sum += a[i] * b[i];
    return sum;
  }

  // The line, from `column` on, with the largest entry in that column.
  Index find_pivot(Index column) const {
    // Sizes are ordered as their bits are. With the line in the last bits, the search
    // is a maximum of integers, which takes no branch.
    constexpr std::uint64_t kLine = 0xffff, kSize = ~kLine & (~0ull >> 1);
    std::uint64_t best = 0;
    for (Index i = column; i < size_; ++i) {
      std::uint64_t bits;
      std::memcpy(&bits, line(i) + column, sizeof bits);
      best = larger(best, (bits & kSize) | (kLine - i));
    }
    return kLine - (best & kLine);
  }

  void factor_panel(Index first) {
    Doubles lane;
    for (Index i = 0; i < kWidth; ++i) lane[i] = i;
    for (Index j = first; j < smaller(first + kPanel, size_); ++j) {
      const Index pivot = find_pivot(j);
      swaps_[j] = static_cast<int>(pivot);
      double *top = line(j), *other = line(pivot);
      const double reciprocal = 1 / other[j];
      for (Index c = 0; c < length_; c += kWidth) {
        const Doubles kept = vector_at(top + c);
        vector_at(top + c) = vector_at(other + c);
        vector_at(other + c) = kept;
      }
      Doubles upper[kParts];
      for (Index p = 0; p < kParts; ++p) {
        Doubles& own = vector_at(top + first + p * kWidth);
        const auto is_right = lane > static_cast<double>(j - first - p * kWidth);
        upper[p] = is_right ? own * reciprocal : kZeros;
        own = is_right ? upper[p] : own;
      }
      top[j] = reciprocal;
      for (double *below = line(j + 1), *end = line(size_); below < end;
           below += stride_) {
        const double factor = below[j];
        for (Index p = 0; p < kParts; ++p) {
          vector_at(below + first + p * kWidth) -= factor * upper[p];
        }
      }
    }
  }

  // Finishes U in `kCount` vectors from `column` on, and eliminates the panel below.
  template <int kCount>
  void update_strip(Index first, Index column) {
    Doubles upper[kPanel][kCount];
#pragma GCC unroll 8
    for (Index j = 0; j < kPanel; ++j) {
      double* own = line(first + j);
#pragma GCC unroll 8
      for (int v = 0; v < kCount; ++v) {
        Doubles entry = vector_at(own + column + v * kWidth);
#pragma GCC unroll 8
        for (Index i = 0; i < j; ++i) entry -= own[first + i] * upper[i][v];
        vector_at(own + column + v * kWidth) = upper[j][v] = entry * own[first + j];
      }
    }
    const Index stride = stride_;
    for (double *own = line(first + kPanel), *end = line(size_); own < end;
         own += stride) {
      Doubles entries[kCount];
#pragma GCC unroll 8
      for (int v = 0; v < kCount; ++v)
        entries[v] = vector_at(own + column + v * kWidth);
#pragma GCC unroll 8
      for (Index i = 0; i < kPanel; ++i) {
#pragma GCC unroll 8
        for (int v = 0; v < kCount; ++v) entries[v] -= own[first + i] * upper[i][v];
      }
#pragma GCC unroll 8
      for (int v = 0; v < kCount; ++v)
        vector_at(own + column + v * kWidth) = entries[v];
    }
  }

  // Takes the weighted lines of the panel at `first` from v[begin:end].
  void subtract_panel(double* v, const double* weights, Index first, Index begin,
                      Index end) const {
    for (Index c = begin; c < end; c += kWidth) {
      Doubles entry = vector_at(v + c);
#pragma GCC unroll 8
      for (Index i = 0; i < kPanel; ++i)
        entry -= weights[i] * vector_at(line(first + i) + c);
      vector_at(v + c) = entry;
    }
  }

  double* entries_ = nullptr;
  int* swaps_ = nullptr;
  Index size_ = 0, length_ = 0, stride_ = 0;
};
