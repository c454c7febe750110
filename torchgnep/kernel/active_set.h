// Newton steps on a guess of the active set.

// Block principal pivoting: solve on the free entries, then exchange all that are on
// the wrong side. It may cycle, so it goes on only while their number reaches new lows
// (Júdice and Pires, 1994).
class ActiveSet {
 public:
  ActiveSet(Sample& sample, Reduced& system, Batch& batch)
      : free(sample.size),
        s_(sample),
        system_(system),
        batch_(batch),
        step_(sample.size),
        is_free_(sample.size),
        wrongness_(sample.size) {}

  // Frees the entries that a unit step along the forces leaves within their bounds.
  void guess() {
    s_.evaluate();
    for (Index i = 0; i < s_.size; ++i) {
      const double u = s_.w[i] - s_.value[i];
      const bool is_above = i < s_.n ? u >= s_.lower[i] : u > s_.lower[i];
      free[i] = is_above && u <= s_.upper[i] && s_.lower[i] < s_.upper[i];
      s_.w[i] = clamped(free[i] ? s_.w[i] : u, s_.lower[i], s_.upper[i]);
    }
  }

  // Steps from w, whose other entries lie on bounds. Tells whether it found a solution.
  bool settle() {
    Index fewest = s_.size + 1;
    for (int step = 0, failures = 0; step < kMostSteps; ++step) {
      if (batch_.must_stop() || !factor()) return false;
      const double residual = refine();
      if (!(length_ < kInfinity)) return false;
      const Index wrong = exchange();
      if (!wrong) return residual <= kNoise * length_ && is_near();
      failures = wrong < fewest ? 0 : failures + 1;
      fewest = smaller(fewest, wrong);
      if (failures == kPatience) return false;
    }
    return false;
  }

  // Makes `free` the entries that follow the data, as differentiation/face.py does: a
  // bound or a constraint whose share in the forces is below `weak` counts as slack.
  // Tells whether their system is regular, for data with this `rounding` error.
  bool is_regular(double weak, double rounding) {
    if (release_weak(weak) && !factor()) return false;
    // Any fixed numbers without a pattern will do.
    for (Index i = 0; i < s_.size; ++i)
      step_[i] = (i * i * 7919 + i * 104729) % 2039 / 1019.5 - 0.9;
    system_.solve(step_, step_);
    return largest(step_, s_.size) < kMostGain &&
           largest(step_, s_.n) * rounding < kMostAmplifiedRounding;
  }

  Array<bool> free;

 private:
  static constexpr int kMostSteps = 20, kPatience = 2, kMostRefinements = 6;
  // As shares of the point's length: what is zero but for rounding, what a solve of a
  // poorly conditioned system may leave, and what refinement will not mend.
  static constexpr double kRounding = 2e-15, kNoise = 1e-12, kGross = 1e-6;
  // What a step cancels to less than this share is zero.
  static constexpr double kCancelled = 1e-8;
  // An inverse larger than this feels the ridge.
  static constexpr double kMostGain = 1e-3 / Reduced::kRidge;
  // A tenth of that at which differentiation/inverse.py warns.
  static constexpr double kMostAmplifiedRounding = 1e-3;

  bool factor() {
    return system_.factor(free, s_.K.columns, s_.K.column_stride, nullptr);
  }

  // Far enough along a direction in which K is singular, any residual is rounding.
  bool is_near() const {
    double given = largest(s_.offset, s_.size);
    for (Index i = 0; i < s_.n; ++i)
      given = larger(free[i] ? 0 : std::abs(s_.w[i]), given);
    return length_ <= kMostGain * given;
  }

  // Balances the forces on the free entries, and returns the largest that is left.
  double refine() {
    std::copy_n(+free, s_.size, +is_free_);
    s_.evaluate();
    double residual = kInfinity;
    for (int round = 0; round < kMostRefinements; ++round) {
      correct();
      const double before = std::exchange(residual, measure());
      const bool is_done = residual <= kRounding * length_ || !(residual < before / 2);
      if (is_done || largest(wrongness_, s_.size) > kGross * length_) break;
    }
    return residual;
  }

  void correct() {
    system_.solve(s_.value, step_);
    for (Index i = 0; i < s_.size; i += kLanes<double>) {
      const Doubles w = vector_at(s_.w + i), moved = w - vector_at(step_ + i);
      vector_at(s_.w + i) = absolute(moved) < kCancelled * absolute(w) ? kZeros : moved;
    }
    length_ = largest(s_.w, s_.size);
    // Rounding keeps entries from the exact zero that a row of zeros needs.
    for (Index i = 0; i < s_.size; i += kLanes<double>) {
      const Doubles w = vector_at(s_.w + i);
      const Doubles dust = kRounding * length_ * vector_at(is_free_ + i);
      vector_at(s_.w + i) = absolute(w) < dust ? kZeros : w;
    }
    s_.evaluate();
  }

  // Sets `wrongness_`, and returns the largest force on a free entry.
  double measure() {
    for (Index i = 0; i < s_.size; i += kLanes<double>) {
      const Doubles w = vector_at(s_.w + i), value = vector_at(s_.value + i);
      const Doubles lower = vector_at(s_.lower + i), upper = vector_at(s_.upper + i);
      const Doubles pull =
          larger(w < upper ? -value : kZeros, w > lower ? value : kZeros);
      const Doubles excess = larger(kZeros, larger(lower - w, w - upper));
      const auto is_free = vector_at(is_free_ + i) > 0;
      vector_at(wrongness_ + i) = is_free ? excess : larger(kZeros, pull);
      vector_at(step_ + i) = is_free ? value : kZeros;
    }
    return largest(step_, s_.size);
  }

  Index exchange() {
    Index count = 0;
    for (Index i = 0; i < s_.size; ++i) {
      const bool is_wrong = wrongness_[i] > kNoise * length_;
      count += is_wrong;
      free[i] ^= is_wrong;
      s_.w[i] = clamped(s_.w[i], s_.lower[i], s_.upper[i]);
    }
    return count;
  }

  // Tells whether `free` has changed.
  bool release_weak(double weak) {
    const Index n = s_.n;
    const auto is_held = [&](Index i) {
      return s_.lower[i] < s_.upper[i] &&
             (i < n ? !free[i] : free[i] && s_.lower[i] == 0);
    };
    // No force has terms larger than this, as the rows have lengths near 1.
    const double faint = weak * length_ * 2 * s_.size;
    bool is_any_faint = false, has_changed = false;
    for (Index i = 0; i < s_.size; ++i) {
      is_any_faint |= std::abs(i < n ? s_.value[i] : s_.w[i]) <= faint && is_held(i);
    }
    if (!is_any_faint) return false;
    Array<double> terms(s_.size);
    for (Index i = 0; i < s_.size; ++i) step_[i] = std::abs(s_.w[i]);
    s_.K.add_columns<Entries::kAbsolute>(terms, step_);
    s_.K.add_rows<Entries::kAbsolute>(terms, step_ + n);
    for (Index i = 0; i < s_.size; ++i) {
      if (!is_held(i)) continue;
      bool matters = i < n && std::abs(s_.value[i]) > weak * terms[i];
      for (Index k = 0; i >= n && k < n; ++k) {
        matters |= std::abs(s_.K.row(i - n)[k]) * s_.w[i] > weak * terms[k];
      }
      if (!matters) free[i] = !free[i], has_changed = true;
    }
    return has_changed;
  }

  Sample& s_;
  Reduced& system_;
  Batch& batch_;
  Array<double> step_, is_free_;
  // How far a free entry is beyond its bounds, or how hard another is pulled off its
  // own.
  Array<double> wrongness_;
  // The largest entry of w.
  double length_ = 0;
};
