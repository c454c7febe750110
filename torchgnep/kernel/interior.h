// The remedy for active sets that cycle, or have dependent constraints.

// Mehrotra's predictor and corrector (1992), with the inequality constraints
// eliminated. Each finite bound has a gap to w and a force, whose product tends to 0.
class Interior {
 public:
  Interior(Sample& sample, Reduced& system, Batch& batch)
      : s_(sample),
        system_(system),
        batch_(batch),
        size_(sample.size),
        sides_{Side(size_, 1), Side(size_, -1)},
        w_(size_),
        step_(size_),
        diagonal_(size_),
        compliance_(size_),
        scratch_(size_),
        schur_(sample.n * sample.K.column_stride),
        is_kept_(size_) {}

  // Follows the path from near w until `finish` finds a solution.
  bool run(ActiveSet& finish) {
    begin();
    const double first = mean_product(0);
    double goal = kFirstGoal * first;
    for (int count = 0, stalls = 0; count < kMostSteps && first > 0; ++count) {
      if (batch_.must_stop() || !factor()) return false;
      const double product = mean_product(0);
      find_step(0, false);
      const double ratio = mean_product(smaller(longest_step(), 1.0)) / product;
      find_step(product * smaller(ratio * ratio * ratio, 1.0), true);
      const double length = smaller(kToBoundary * longest_step(), 1.0);
      const double reached = mean_product(length);
      stalls = length < kShortStep ? stalls + 1 : 0;
      if (stalls == kPatience || !(reached < first / kFirstGoal)) return false;
      if (reached < goal) {
        guess(finish.free);
        if (finish.settle()) return true;
        if ((goal = kNextGoal * reached) < kLastGoal * first) return false;
      }
      advance(length);
    }
    return false;
  }

 private:
  static constexpr int kMostSteps = 50, kPatience = 4;
  static constexpr double kToBoundary = 0.99, kShortStep = 0.02;
  // The active set is guessed once the products have fallen by the first share, again
  // after each further fall by the next, and for the last time at rounding error.
  static constexpr double kFirstGoal = 1e-7, kNextGoal = 1e-3, kLastGoal = 1e-22;

  // The lower or the upper bounds. Where there is none, the gap is 1 and the force 0.
  struct Side {
    Side(Index size, double sign)
        : sign(sign),
          exists(size),
          gap(size),
          force(size),
          gap_step(size),
          force_step(size) {}
    const double sign;
    Array<double> exists, gap, force, gap_step, force_step;
  };

  double bound(const Side& side, Index i) const {
    return side.sign > 0 ? s_.lower[i] : s_.upper[i];
  }

  // Moves off the bounds by as much as the start is long, or is wrong.
  void begin() {
    s_.evaluate();
    double length = 0;
    for (Index i = 0; i < size_; ++i) {
      const double moved = clamped(s_.w[i] - s_.value[i], s_.lower[i], s_.upper[i]);
      length = larger(length, larger(std::abs(s_.w[i]), std::abs(moved)));
    }
    bounds_ = 0;
    for (Index i = 0; i < size_; ++i) {
      const double lower = s_.lower[i], upper = s_.upper[i], value = s_.value[i];
      const double room = smaller(length, (upper - lower) / 4);
      const auto margin = [&](double push) {
        return room * length / (length + larger(push, 0.0));
      };
      w_[i] = clamped(s_.w[i], lower + margin(value), upper - margin(-value));
      for (Side& side : sides_) {
        const bool exists = lower < upper && std::isfinite(bound(side, i));
        const double gap =
            larger(side.sign * (w_[i] - bound(side, i)), margin(side.sign * value));
        const double force =
            larger(side.sign * value, 0.0) + length * smaller(length / gap, 1.0);
        bounds_ += side.exists[i] = exists;
        side.gap[i] = exists ? gap : 1;
        side.force[i] = exists ? force : 0;
        side.gap_step[i] = side.force_step[i] = 0;
      }
      is_kept_[i] = lower < upper && (i < s_.n || lower < 0);
    }
  }

  // Factors M + D + A' inverse(D) A, bordered by the equalities.
  bool factor() {
    const Saddle<double>& K = s_.K;
    s_.K.apply(w_, s_.offset, s_.value);
    ++s_.products;
    const Side &low = sides_[0], &high = sides_[1];
    for (Index i = 0; i < size_; ++i) {
      diagonal_[i] = low.force[i] / low.gap[i] + high.force[i] / high.gap[i];
      compliance_[i] = i < K.n ? 0 : low.exists[i] / (diagonal_[i] + Reduced::kRidge);
    }
    std::copy(K.column(0), K.column(K.n), +schur_);
    for (Index i = 0; i < K.n; ++i) {
      const double* column = K.column(i);
      for (Index j = K.n; j < size_; ++j) scratch_[j] = -column[j] * compliance_[j];
      K.add_rows(schur_ + i * K.column_stride, scratch_ + K.n);
    }
    return system_.factor(is_kept_, schur_, K.column_stride, diagonal_);
  }

  // Newton's step towards products equal to `target`. The corrector allows for the
  // product of the steps that were found last.
  void find_step(double target, bool is_corrector) {
    const Index n = s_.n;
    for (Index i = 0; i < size_; ++i) step_[i] = -s_.value[i];
    for (Side& side : sides_) {
      for (Index i = 0; i < size_; ++i) {
        const double bend = is_corrector ? side.gap_step[i] * side.force_step[i] : 0;
        side.force_step[i] = side.exists[i] * (target - bend) / side.gap[i];
        step_[i] += side.sign * side.force_step[i];
      }
    }
    for (Index i = 0; i < size_; ++i) scratch_[i] = -step_[i] * compliance_[i];
    s_.K.add_rows(step_, scratch_ + n);
    system_.solve(step_, step_);
    std::fill_n(+diagonal_, padded(size_), 0.0);
    s_.K.add_columns(diagonal_, step_);
    for (Index i = n; i < size_; ++i)
      step_[i] -= scratch_[i] + diagonal_[i] * compliance_[i];
    for (Side& side : sides_) {
      for (Index i = 0; i < size_; ++i) {
        side.gap_step[i] = side.exists[i] * side.sign * step_[i];
        side.force_step[i] -= side.force[i] * (1 + side.gap_step[i] / side.gap[i]);
      }
    }
  }

  double longest_step() const {
    double fastest = 0;
    for (const Side& side : sides_) {
#pragma omp simd reduction(max : fastest)
      for (Index i = 0; i < size_; ++i) {
        const double force = side.force[i] + (1 - side.exists[i]);
        const double rate =
            larger(-side.gap_step[i] / side.gap[i], -side.force_step[i] / force);
        fastest = larger(rate, fastest);
      }
    }
    return 1 / fastest;
  }

  // The mean of gap times force, after a step of this length.
  double mean_product(double length) const {
    double total = 0;
    for (const Side& side : sides_) {
#pragma omp simd reduction(+ : total)
      for (Index i = 0; i < size_; ++i) {
        total += (side.gap[i] + length * side.gap_step[i]) *
                 (side.force[i] + length * side.force_step[i]);
      }
    }
    return total / bounds_;
  }

  void advance(double length) {
    for (Index i = 0; i < size_; ++i) w_[i] += length * step_[i];
    for (Side& side : sides_) {
      for (Index i = 0; i < size_; ++i) {
        side.gap[i] += length * side.gap_step[i];
        side.force[i] += length * side.force_step[i];
      }
    }
  }

  // A bound holds where its gap shrinks faster than its force: Tapia's indicator, which
  // no scale affects (El-Bakry, Tapia and Zhang, 1994).
  void guess(bool* free) {
    for (Index i = 0; i < size_; ++i) {
      free[i] = s_.lower[i] < s_.upper[i];
      s_.w[i] = clamped(w_[i] + step_[i], s_.lower[i], s_.upper[i]);
      for (const Side& side : sides_) {
        if (side.gap_step[i] * side.force[i] < side.force_step[i] * side.gap[i]) {
          free[i] = false;
          s_.w[i] = bound(side, i);
        }
      }
    }
  }

  Sample& s_;
  Reduced& system_;
  Batch& batch_;
  const Index size_;
  double bounds_ = 0;
  Side sides_[2];
  // The compliance is 1 / diagonal for an inequality constraint, and else 0.
  Array<double> w_, step_, diagonal_, compliance_, scratch_, schur_;
  Array<bool> is_kept_;
};
