// Cheap steps that guess the active set: solvers/amp/opening.py, for one sample.

// Mirror-prox steps in Popov's form (1980), in float32, with one product a step.
class Opening {
 public:
  explicit Opening(Sample& sample)
      : sample_(sample),
        length_(padded(sample.size)),
        K_(sample.n, sample.m),
        offset_(length_),
        lower_(length_),
        upper_(length_),
        base_(length_),
        points_(2 * length_),
        values_(2 * length_),
        sides_(length_) {}

  // Moves the sample's w, unless the steps overflow.
  void run() {
    load();
    float *z = points_, *last = z + length_;
    float *value = values_, *last_value = value + length_;
    std::copy_n(+base_, length_, z);
    K_.apply(z, offset_, value);
    count_changes(z);
    float step = kFirstStep;
    const Index most = smaller(kLeastLimit + sample_.size, kMostSteps);
    Index count = 0;
    while (count < most) {
      std::swap(z, last);
      std::swap(value, last_value);
      descend(z, last_value, kLead * step);
      K_.apply(z, offset_, value);
      descend(base_, value, step);
      if (++count % kWindow != kFirstCheck) continue;
      step = smaller(stable_step(z, last, value, last_value), step);
      if (!count_changes(z) && count > kWindow) break;
    }
    sample_.steps += count;
    sample_.products += count + 1;
    float total = 0;
    for (Index i = 0; i < sample_.size; ++i) total += z[i];
    if (std::isfinite(total)) std::copy_n(z, sample_.size, +sample_.w);
  }

 private:
  // These four are explained in opening.py.
  static constexpr float kLead = 0.7f, kFirstStep = 0.5f;
  static constexpr float kTurningStep = 0.55f, kStretchingStep = 0.8f;
  // The slope is measured once in a window, and the steps end after one in which the
  // active set has not changed.
  static constexpr Index kWindow = 8, kFirstCheck = 2;
  // The larger the sample, the more steps one factorisation is worth.
  static constexpr Index kLeastLimit = 26, kMostSteps = 90;

  void load() {
    const Saddle<double>& K = sample_.K;
    if (version_ != sample_.version) {
      std::copy(K.column(0), K.column(K.n), K_.column(0));
      std::copy(K.row(0), K.row(K.m), K_.row(0));
      version_ = sample_.version;
    }
    std::copy_n(+sample_.offset, length_, +offset_);
    std::copy_n(+sample_.lower, length_, +lower_);
    std::copy_n(+sample_.upper, length_, +upper_);
    std::copy_n(+sample_.w, length_, +base_);
  }

  // target = project(base - step * value)
  void descend(float* target, const float* value, float step) {
    const float *base = base_, *lower = lower_, *upper = upper_;
    for (Index i = 0, length = length_; i < length; i += kLanes<float>) {
      const Floats moved = vector_at(base + i) - step * vector_at(value + i);
      vector_at(target + i) =
          clamped(moved, vector_at(lower + i), vector_at(upper + i));
    }
  }

  // The longest stable step, judged by the last move; NaN if there was none.
  float stable_step(const float* z, const float* last, const float* value,
                    const float* last_value) const {
    float far = 0, steep = 0, along = 0;
#pragma omp simd reduction(+ : far, steep, along)
    for (Index i = 0; i < length_; ++i) {
      // An entry that a bound holds feeds nothing back.
      const float move = z[i] - last[i];
      const float change = move != 0 ? value[i] - last_value[i] : 0;
      far += move * move, steep += change * change, along += move * change;
    }
    steep = std::sqrt(steep);
    const float stretch = larger(along / steep, 0.0f);
    return (kTurningStep * std::sqrt(far) +
            (kStretchingStep - kTurningStep) * stretch) /
           steep;
  }

  // How many entries have met or left a bound since the last call.
  int count_changes(const float* z) {
    const float *lower = lower_, *upper = upper_;
    int *sides = sides_, changes = 0;
#pragma omp simd reduction(+ : changes)
    for (Index i = 0; i < length_; ++i) {
      const int side = (z[i] >= upper[i]) - (z[i] <= lower[i]);
      changes += side != sides[i];
      sides[i] = side;
    }
    return changes;
  }

  Sample& sample_;
  const Index length_;
  Index version_ = 0;
  Saddle<float> K_;
  Array<float> offset_, lower_, upper_, base_, points_, values_;
  Array<int> sides_;
};
