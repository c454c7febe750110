// Linear systems on the free entries: of any matrix, and of a solved inequality.

// The factors of one sample as they are stored between calls. `factors` holds the scale
// and then the LU; `order` holds the sign, the count, the entries and the swaps.
struct Stored {
  template <class Call>
  Stored(const Call& call, Index sample)
      : scale(call.factors.template of<double>(sample)),
        values(scale + padded(call.capacity)),
        sign(call.order.template of<int>(sample)),
        count(sign + 1),
        entries(count + 1),
        swaps(entries + call.size) {}

  static Index doubles_for(Index capacity) {
    return padded(capacity) + LU::entries_for(capacity);
  }

  double *scale, *values;
  int *sign, *count, *entries, *swaps;
};

// Factors (matrix + diag(diagonal)) diag(scale) by columns, as linalg/dense.py does.
template <class T>
void run(const FactorCall& call, Batch& batch) {
  const Index size = call.size;
  for (Batch::Cursor at; batch.advance(at);) {
    const Stored stored(call, at.sample);
    const T* matrix = call.matrix.of<T>(at.sample);
    int* entries = stored.entries;
    Index count = 0;
    for (Index i = 0; i < size && count < call.capacity; ++i) {
      entries[count] = static_cast<int>(i);
      count += call.free.at<bool>(at.sample, i);
    }
    LU lu(stored.values, stored.swaps, count);
    lu.clear();
    for (Index k = 0; k < count; ++k) {
      const Index i = entries[k];
      const double diagonal = matrix[i * size + i] + call.diagonal.at<T>(at.sample, i);
      // A pivot taken beside a huge diagonal entry would spread it over the others.
      const double scale = stored.scale[k] = smaller<double>(
          1 / std::sqrt(std::abs(diagonal)), call.scale.at<T>(at.sample, i));
      double* __restrict line = lu.line(k);
#pragma GCC unroll 4
      for (Index c = 0; c < count; ++c) line[c] = scale * matrix[entries[c] * size + i];
      line[k] = scale * diagonal;
    }
    lu.factor();
    *stored.count = static_cast<int>(count);
    *stored.sign = lu.sign();
  }
}

template <class T>
void run(const SubstituteCall& call, Batch& batch) {
  Array<double> v(call.capacity);
  for (Batch::Cursor at; batch.advance(at);) {
    const Stored stored(call, at.sample);
    const Index count = *stored.count;
    const LU lu(stored.values, stored.swaps, count);
    for (Index k = 0; k < count; ++k) {
      v[k] = call.rhs.at<T>(at.sample, stored.entries[k]) *
             (call.transpose ? stored.scale[k] : 1);
    }
    call.transpose ? lu.solve(v) : lu.solve_transposed(v);
    T* result = call.result.of<T>(at.sample);
    std::fill_n(result, call.size, T{0});
    for (Index k = 0; k < count; ++k) {
      result[stored.entries[k]] = v[k] * (call.transpose ? 1 : stored.scale[k]);
    }
  }
}

// Solves K' v = -rhs on the free entries, with one round of refinement.
class Adjoint {
 public:
  Adjoint(Index n, Index m, Index capacity)
      : n_(n),
        size_(n + m),
        entries_(size_),
        swaps_(capacity),
        matrix_(LU::entries_for(capacity)),
        factors_(LU::entries_for(capacity)),
        scale_(capacity),
        rhs_(capacity),
        v_(capacity),
        left_(capacity) {}

  template <class T>
  void solve(const AdjointCall& call, Index sample) {
    const Index count = list_nonzeros(call.free.of<bool>(sample), size_, entries_);
    for (Index k = 0; k < count; ++k) {
      const Index i = entries_[k];
      scale_[k] = call.scale.of<double>(sample)[i];
      const T given =
          i < n_ ? call.rhs_x.at<T>(sample, i) : call.rhs_y.at<T>(sample, i - n_);
      left_[k] = rhs_[k] = given * scale_[k];
      v_[k] = 0;
    }
    LU matrix(matrix_, nullptr, count), lu(factors_, swaps_, count);
    gather(matrix, count, call.M.of<T>(sample), call.A.of<T>(sample));
    std::copy_n(+matrix_, LU::entries_for(count), +factors_);
    lu.factor();
    for (int round = 0; round < 2; ++round) {
      lu.solve_transposed(left_);
      for (Index k = 0; k < count; ++k) v_[k] -= left_[k], left_[k] = rhs_[k];
      add_lines(+left_, matrix.lines(), +v_);
    }
    // A NaN from the loss is passed on, and is no fault of the solve.
    const double given = largest(rhs_, count);
    *call.residual.of<double>(sample) =
        given > 0 && given < kInfinity ? largest(left_, count) / given : 0;
    T *x = call.x.of<T>(sample), *y = call.y.of<T>(sample);
    std::fill_n(x, n_, T{0});
    std::fill_n(y, size_ - n_, T{0});
    for (Index k = 0; k < count; ++k) {
      (entries_[k] < n_ ? x[entries_[k]] : y[entries_[k] - n_]) = v_[k] * scale_[k];
    }
  }

 private:
  // Fills the lines with the scaled rows of K.
  template <class T>
  void gather(LU& matrix, Index count, const T* M, const T* A) {
    const int* entries = entries_;
    const double* scale = scale_;
    const Index primal = std::lower_bound(entries, entries + count, n_) - entries;
    matrix.clear();
    for (Index k = 0; k < count; ++k) {
      const T* row = k < primal ? M + entries[k] * n_ : A + (entries[k] - n_) * n_;
      const double own = k < primal ? scale[k] : -scale[k];
      double* __restrict line = matrix.line(k);
#pragma GCC unroll 4
      for (Index c = 0; c < primal; ++c) line[c] = row[entries[c]] * own * scale[c];
      if (k < primal) continue;
      for (Index c = 0; c < primal; ++c) matrix.line(c)[k] = -line[c];
      std::fill(line + primal, line + count, 0.0);
    }
  }

  const Index n_, size_;
  Array<int> entries_, swaps_;
  Array<double> matrix_, factors_, scale_, rhs_, v_, left_;
};

template <class T>
void run(const AdjointCall& call, Batch& batch) {
  std::optional<Adjoint> adjoint;
  Index capacity = -1;
  for (Batch::Cursor at; batch.advance(at);) {
    const bool* free = call.free.of<bool>(at.sample);
    if (const Index count = std::count(free, free + call.n + call.m, true);
        count > capacity) {
      // With room to spare, since the next samples are alike.
      adjoint.emplace(call.n, call.m, capacity = count + count / 4);
    }
    adjoint->solve<T>(call, at.sample);
  }
}
