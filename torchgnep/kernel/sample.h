// One inequality, scaled and laid out for products, and the work done on it.

// The matrix K = [[M, A'], [-A, 0]], as the columns of its left part and the rows of A.
template <class T>
struct Saddle {
  Saddle(Index n, Index m)
      : n(n),
        m(m),
        column_stride(padded(n + m)),
        row_stride(padded(n)),
        columns(n * column_stride),
        rows(m * row_stride),
        priced(m) {}

  T* column(Index i) const { return columns + i * column_stride; }
  T* row(Index j) const { return rows + j * row_stride; }

  // sum += [M; -A] x
  template <Entries kEntries = Entries::kPlain>
  void add_columns(T* sum, const T* x) const {
    add_lines<kEntries>(sum, Lines<T>{columns, n, n + m, column_stride}, x);
  }

  // sum[:n] += A' y. A slack constraint costs nothing.
  template <Entries kEntries = Entries::kPlain>
  void add_rows(T* sum, const T* y) const {
    const Index count = list_nonzeros(y, m, priced);
    add_lines<kEntries>(sum, Lines<T>{rows, count, n, row_stride, priced}, y);
  }

  // value = K w + offset
  void apply(const T* w, const T* offset, T* value) const {
    for (Index i = 0; i < column_stride; i += kLanes<T>) {
      vector_at(value + i) = vector_at(offset + i);
    }
    add_columns(value, w);
    add_rows(value, w + n);
  }

  const Index n, m, column_stride, row_stride;
  Array<T> columns, rows;
  Array<int> priced;
};

// Find w in [lower, upper] at which K w + offset is zero or presses on a bound. The
// caller's w is scale * w, and each row of M and of A has a length near 1.
class Sample {
 public:
  Sample(Index n, Index m)
      : n(n),
        m(m),
        size(n + m),
        K(n, m),
        scale(size),
        offset(size),
        lower(size),
        upper(size),
        w(size),
        value(size),
        sums_(size) {}

  // Returns false if the data is not finite, or its squares are not.
  template <class T>
  bool load(const Inequalities& data, Index sample) {
    steps = factorizations = products = 0;
    if (!is_reusable_) {
      copy_matrices(data.M.of<T>(sample), data.A.of<T>(sample));
      equilibrate();
      ++version;
      is_reusable_ = !data.M.stride && !data.A.stride;
    }
    for (Index i = 0; i < n; ++i) {
      offset[i] = data.q.at<T>(sample, i) * scale[i];
      lower[i] = data.lower.at<T>(sample, i) / scale[i];
      upper[i] = data.upper.at<T>(sample, i) / scale[i];
    }
    for (Index i = n; i < size; ++i) {
      const double limit = data.b.at<T>(sample, i - n);
      const bool is_equality = data.is_equality[i - n];
      const bool is_absent = limit == kInfinity && !is_equality;
      offset[i] = is_absent ? 0 : limit * scale[i];
      lower[i] = is_equality ? -kInfinity : 0;
      upper[i] = is_absent ? 0 : kInfinity;
    }
    bool is_valid = is_finite_ && largest(offset, size) < kInfinity;
    for (Index i = 0; i < n; ++i) is_valid &= lower[i] <= upper[i];
    return is_valid;
  }

  void evaluate() {
    K.apply(w, offset, value);
    ++products;
  }

  // Fits a multiplier to the forces on the variables that are off their bounds.
  // `value` must be current, and the multiplier 0.
  void fit_multiplier(Index j) {
    const double* row = K.row(j);
    double pull = 0, mass = 0;
    for (Index i = 0; i < n; ++i) {
      const double entry = lower[i] < w[i] && w[i] < upper[i] ? row[i] : 0;
      pull -= entry * value[i], mass += entry * entry;
    }
    w[n + j] = clamped(mass > 0 ? pull / mass : 0, lower[n + j], upper[n + j]);
  }

  // Trades scale between x and the multipliers, to which equilibration is blind, so
  // that forces are about as large as the room to move. Programs that are nearly linear
  // need it: it is the primal weight of Applegate and others (2021).
  void balance() {
    double* widths = sums_;
    for (Index i = 0; i < n; ++i) widths[i] = upper[i] - lower[i];
    const double room = std::fmin(typical(widths, n), typical(offset + n, m));
    const double trade = std::sqrt(room / typical(offset, n));
    // Curvature limits the room too.
    if (trade > 1 && is_curved_) return;
    if (!(trade > 0 && trade < kInfinity)) return;
    for (Index i = 0; i < n; ++i) {
      for (Index k = 0; k < n; ++k) K.column(i)[k] *= trade * trade;
    }
    for (Index i = 0; i < size; ++i) {
      const double factor = i < n ? trade : 1 / trade;
      scale[i] *= factor, offset[i] *= factor;
      w[i] /= factor, lower[i] /= factor, upper[i] /= factor;
    }
    is_reusable_ = false;
  }

  const Index n, m, size;
  Saddle<double> K;
  Array<double> scale, offset, lower, upper, w, value;
  // It changes when K does.
  Index version = 0;
  Index steps = 0, factorizations = 0, products = 0;

 private:
  // Each pass takes the square root of what imbalance the diagonal has left.
  static constexpr int kScalingPasses = 2;

  // The geometric mean of the sizes that are neither 0 nor infinite, or else NaN.
  static double typical(const double* v, Index size) {
    double exponents = 0, count = 0;
    for (Index i = 0; i < size; ++i) {
      if (std::isnormal(v[i])) exponents += std::ilogb(v[i]), ++count;
    }
    return std::exp2(exponents / count + 0.5);
  }

  template <class T>
  void copy_matrices(const T* M, const T* A) {
    transpose(M, n, 0, 1);
    transpose(A, m, n, -1);
    for (Index j = 0; j < m; ++j) std::copy_n(A + j * n, n, K.row(j));
  }

  // Writes `count` rows into the columns, from entry `first` on.
  template <class T>
  void transpose(const T* rows, Index count, Index first, double sign) {
    constexpr Index kTile = 8;
    Index j = 0;
    for (; j + kTile <= count; j += kTile) {
      for (Index i = 0; i < n; ++i) {
        double* __restrict target = K.column(i) + first + j;
#pragma GCC unroll 8
        for (Index k = 0; k < kTile; ++k) target[k] = sign * rows[(j + k) * n + i];
      }
    }
    for (; j < count; ++j) {
      for (Index i = 0; i < n; ++i) K.column(i)[first + j] = sign * rows[j * n + i];
    }
  }

  // Ruiz's method (2001) in the Euclidean norm. It begins at M's diagonal, which makes
  // it blind to units. A variable that M ignores is scaled by its column of A.
  void equilibrate() {
    double *squares = scale, total = 0;
    for (Index i = 0; i < n; ++i) total += squares[i] = std::abs(K.column(i)[i]);
    const double mean = total > 0 ? total / n : 1;
    for (Index i = 0; i < n; ++i) squares[i] = 1 / (squares[i] > 0 ? squares[i] : mean);
    for (int pass = 0;; ++pass) {
      std::fill_n(+sums_, padded(size), 0.0);
      K.add_columns<Entries::kSquared>(sums_, squares);
      for (Index i = n; i < size; ++i) squares[i] = 1 / (sums_[i] > 0 ? sums_[i] : 1);
      if (pass == kScalingPasses) break;
      const Index flat = std::count(+sums_, sums_ + n, 0.0);
      is_curved_ = flat < n;
      if (flat) {
        std::fill_n(+value, padded(size), 0.0);
        K.add_rows<Entries::kSquared>(value, squares + n);
        for (Index i = 0; i < n; ++i) sums_[i] = sums_[i] == 0 ? value[i] : sums_[i];
      }
      for (Index i = 0; i < n; ++i) {
        squares[i] = sums_[i] > 0 ? std::sqrt(squares[i] / sums_[i]) : squares[i];
      }
    }
    is_finite_ = largest(sums_, size) < kInfinity;
    for (Index i = 0; i < size; ++i) scale[i] = std::sqrt(squares[i]);
    for (Index i = 0; i < n; ++i) rescale(K.column(i), size, scale[i]);
    for (Index j = 0; j < m; ++j) rescale(K.row(j), n, scale[n + j]);
    // What is not finite must not stay in the padding, for later samples to find.
    if (!is_finite_ || !(largest(scale, size) < kInfinity)) {
      is_finite_ = false;
      std::fill(K.column(0), K.column(n), 0.0);
      std::fill(K.row(0), K.row(m), 0.0);
    }
  }

  void rescale(double* line, Index length, double own) {
    const double* others = scale;
    for (Index i = 0; i < length; i += kLanes<double>) {
      vector_at(line + i) = vector_at(line + i) * own * vector_at(others + i);
    }
  }

  Array<double> sums_;
  bool is_finite_ = false, is_curved_ = false, is_reusable_ = false;
};

// The factors of K plus a diagonal, cut down to some entries.
class Reduced {
 public:
  // It stands out from rounding so far that a solution of a singular system hardly
  // drifts. Refinement, which is then the proximal point method, removes its bias.
  static constexpr double kRidge = 1e-10;

  Reduced(Sample& sample, Index capacity)
      : sample_(sample),
        capacity_(capacity),
        entries_(sample.size),
        swaps_(capacity),
        storage_(LU::entries_for(capacity)),
        packed_(capacity) {}

  // Copies the chosen entries of a matrix that is K, but for its first n lines, which
  // are `stride` apart at `columns`. Returns false if they are too many.
  bool factor(const bool* is_chosen, const double* columns, Index stride,
              const double* diagonal) {
    const Index n = sample_.n;
    const int* entries = entries_;
    count_ = list_nonzeros(is_chosen, sample_.size, entries_);
    if (count_ > capacity_) return false;
    const Index count = count_,
                primal = std::lower_bound(entries, entries + count, n) - entries;
    lu_ = LU(storage_, swaps_, count);
    lu_.clear();
    for (Index k = 0; k < count; ++k) {
      const Index i = entries[k], known = i < n ? count : primal;
      const double* source = i < n ? columns + i * stride : sample_.K.row(i - n);
      double* __restrict line = lu_.line(k);
#pragma GCC unroll 4
      for (Index c = 0; c < known; ++c) line[c] = source[entries[c]];
      std::fill(line + known, line + count, 0.0);
      line[k] += kRidge + (diagonal ? diagonal[i] : 0);
    }
    lu_.factor();
    ++sample_.factorizations;
    return true;
  }

  // Solves on the chosen entries, and makes the others zero. Both may be one array.
  void solve(const double* rhs, double* result) {
    for (Index k = 0; k < count_; ++k) packed_[k] = rhs[entries_[k]];
    lu_.solve_transposed(packed_);
    std::fill_n(result, sample_.size, 0.0);
    for (Index k = 0; k < count_; ++k) result[entries_[k]] = packed_[k];
  }

 private:
  Sample& sample_;
  const Index capacity_;
  Index count_ = 0;
  Array<int> entries_, swaps_;
  Array<double> storage_, packed_;
  LU lu_;
};
