// The componentwise backward error of a point, for judge/compiled.py. It reads the data
// as it was given, and shares nothing with the solve.

// A sum of products, and the sum of their sizes.
struct Sum {
  double value, terms;
};

template <class T>
Sum product(const T* row, const double* x, Index n) {
  double value = 0, terms = 0;
#pragma omp simd reduction(+ : value, terms)
  for (Index i = 0; i < n; ++i)
    value += row[i] * x[i], terms += std::abs(row[i] * x[i]);
  return {value, terms};
}

// Raises `worst` to left / terms. What is not finite makes it infinite.
inline void note(double& worst, double left, double terms) {
  const double share = left == 0 ? 0 : std::abs(left) / terms;
  worst = share == share && terms < kInfinity ? larger(worst, share) : kInfinity;
}

// Below this share of their terms, the constants are what an error is weighed against,
// as in judge/rays.py.
constexpr double kFaint = 1e-3;

// Writes the errors of feasibility, optimality and complementarity of each sample.
template <class T>
void run(const ErrorCall& call, Batch& batch) {
  const Inequalities& data = call.data;
  const Index n = data.n;
  Array<double> x(n), force(n), own(n), pulls(n);
  for (Batch::Cursor at; batch.advance(at);) {
    const Index sample = at.sample;
    double feasibility = 0, optimality = 0, complementarity = 0;
    Index top = 0;
    for (Index i = 0; i < n; ++i) {
      x[i] = call.x.at<T>(sample, i);
      if (std::abs(x[i]) > std::abs(x[top])) top = i;
    }
    // The largest share of a constant in the equations of the large variables.
    double constant = !n || x[top] == 0 || x[top] == data.lower.at<T>(sample, top) ||
                      x[top] == data.upper.at<T>(sample, top);
    for (Index i = 0; i < n; ++i) {
      const Sum sum = product(data.M.of<T>(sample) + i * n, x, n);
      force[i] = sum.value + data.q.at<T>(sample, i);
      own[i] = sum.terms + std::abs(force[i]);
      pulls[i] = 0;
      if (100 * std::abs(x[i]) > std::abs(x[top]))
        constant = larger(constant, sum.terms ? std::abs(sum.value) / sum.terms : 1);
    }
    for (Index j = 0; j < data.m; ++j) {
      const T* row = data.A.of<T>(sample) + j * n;
      const Sum sum = product(row, x, n);
      const double excess = sum.value - data.b.at<T>(sample, j),
                   y = call.y.at<T>(sample, j);
      const bool is_equality = data.is_equality[j];
      note(feasibility, excess < 0 && !is_equality ? 0 : excess, sum.terms);
      if ((y != 0 || is_equality) && row[top] != 0 && sum.terms)
        constant = larger(constant, std::abs(sum.value) / sum.terms);
      if (y == 0) continue;
      if (!is_equality)
        note(complementarity, y > 0 ? smaller(excess, 0.0) : kInfinity, sum.terms);
      for (Index i = 0; i < n; ++i)
        force[i] += y * row[i], pulls[i] += std::abs(y * row[i]);
    }
    // Multipliers that cancel each other must not loosen the test without limit.
    const double most = largest(own, n);
    for (Index i = 0; i < n; ++i) {
      const double lower = data.lower.at<T>(sample, i),
                   upper = data.upper.at<T>(sample, i);
      const bool is_absorbed =
          (x[i] == lower && force[i] > 0) || (x[i] == upper && force[i] < 0);
      note(optimality, is_absorbed ? 0 : force[i], own[i] + smaller(pulls[i], most));
      if (!(lower <= x[i] && x[i] <= upper && pulls[i] < kInfinity))
        feasibility = kInfinity;
    }
    if (constant < kFaint) {
      const double error = larger<double>(optimality, std::numeric_limits<T>::epsilon());
      optimality = smaller(error * kFaint / constant, larger(error, 1.0));
    }
    T* errors = call.errors.of<T>(sample);
    errors[0] = feasibility, errors[1] = optimality, errors[2] = complementarity;
  }
}
