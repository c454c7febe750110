// Takes each sample through the opening, the active-set steps and, if need be, the
// interior path, while its matrix is in the cache.

class Solver {
 public:
  Solver(Index n, Index m, Index equalities, Batch& batch)
      : batch_(batch),
        sample_(n, m),
        system_(sample_, n + smaller(m, equalities + kMostActive * n + kMostActive)),
        opening_(sample_),
        active_set_(sample_, system_, batch),
        start_(n + m) {}

  template <class T>
  void solve(const SolveCall& call, Index sample) {
    Sample& s = sample_;
    bool is_finished = s.load<T>(call.data, sample) && !batch_.must_stop();
    for (Index i = 0; i < s.size; ++i) {
      const double given = call.start.at<T>(sample, i) / s.scale[i];
      s.w[i] = clamped(std::isfinite(given) ? given : 0, s.lower[i], s.upper[i]);
    }
    const bool is_warm = is_finished && call.is_warm.at<bool>(sample, 0);
    for (Index j = 0; is_warm && j < s.m; ++j) {
      if (!std::isnan(call.start.at<T>(sample, s.n + j))) continue;
      if (!s.products) s.evaluate();
      s.fit_multiplier(j);
    }
    is_finished = is_finished && search(is_warm);
    *call.finished.of<bool>(sample) = is_finished;
    *call.regular.of<bool>(sample) = is_finished && call.weak > 0 &&
                                     active_set_.is_regular(call.weak, call.rounding);
    store<T>(call, sample, is_finished);
  }

 private:
  // A guess with more active inequalities for each variable is not worth factoring.
  static constexpr Index kMostActive = 2;

  bool search(bool is_warm) {
    if (is_warm && try_active_set()) return true;
    opening_.run();
    if (try_active_set()) return true;
    if (!interior_) interior_.emplace(sample_, system_, batch_);
    sample_.balance();
    return interior_->run(active_set_);
  }

  // Leaves w as it was, unless it succeeds.
  bool try_active_set() {
    std::copy_n(+sample_.w, sample_.size, +start_);
    active_set_.guess();
    if (active_set_.settle()) return true;
    std::copy_n(+start_, sample_.size, +sample_.w);
    return false;
  }

  template <class T>
  void store(const SolveCall& call, Index sample, bool is_finished) {
    const Sample& s = sample_;
    T *x = call.x.of<T>(sample), *y = call.y.of<T>(sample);
    for (Index i = 0; i < s.n; ++i) {
      const T lower = call.data.lower.at<T>(sample, i),
              upper = call.data.upper.at<T>(sample, i);
      const T inside = clamped(static_cast<T>(s.w[i] * s.scale[i]), lower, upper);
      const T held = s.w[i] <= s.lower[i]   ? lower
                     : s.w[i] >= s.upper[i] ? upper
                                            : inside;
      x[i] = is_finished ? held : 0;
    }
    for (Index i = s.n; i < s.size; ++i)
      y[i - s.n] = is_finished ? s.w[i] * s.scale[i] : 0;
    bool* free = call.free.of<bool>(sample);
    for (Index i = 0; i < s.size; ++i) free[i] = is_finished && active_set_.free[i];
    std::copy_n(+s.scale, s.size, call.scale.of<double>(sample));
    std::int64_t* counts = call.counts.of<std::int64_t>(sample);
    counts[0] = s.steps, counts[1] = s.factorizations, counts[2] = s.products;
  }

  Batch& batch_;
  Sample sample_;
  Reduced system_;
  Opening opening_;
  ActiveSet active_set_;
  std::optional<Interior> interior_;
  Array<double> start_;
};

template <class T>
void run(const SolveCall& call, Batch& batch) {
  const Inequalities& data = call.data;
  const Index equalities =
      data.m - std::count(data.is_equality, data.is_equality + data.m, 0);
  Solver solver(data.n, data.m, equalities, batch);
  for (Batch::Cursor at; batch.advance(at);) solver.solve<T>(call, at.sample);
}
