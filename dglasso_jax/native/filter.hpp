// The Kalman filter of ssm/filtering.py. Since R is diagonal it takes one entry of y at a time, and
// inverts nothing (Koopman and Durbin, 2000).
//
// The gains depend on the gaps and the scales alone. Once they stop changing they are used again.
#pragma once

#include <numeric>

#include "problem.hpp"

namespace dglasso {

// These hold the last rows of the series, with their matrices stacked.
struct Filtered {
  View means, covs, obs_means, obs_covs;
  double* nll;
};

class Filter {
 public:
  explicit Filter(const Problem& given)
      : problem(given),
        n(given.states()),
        m(given.A().cols),
        ny(given.y.cols),
        A_transposed(transpose_of(given.A())),
        B_transposed(transpose_of(given.B())),
        H_transposed(transpose_of(given.H)),
        Q(inverse_of(given.P)),
        mean(1, m + LANES),
        cov(m, m),
        next(m, m),
        cross(m, n),
        expected(1, ny),
        expected_cov(ny, ny),
        mixed(n, ny),
        gains(ny, m),
        precisions(1, ny),
        row(1, m) {}

  void run(const Filtered& out) {
    const Index K = problem.y.rows, hidden = K - out.means.rows;
    bool steady = false;
    double twice = 0;
    for (Index k = 0; k < K; ++k) {
      if (problem.is_start(k)) restart(), steady = false;
      if (!steady || !problem.alike(k, k - 1)) {
        predict_cov(problem.weight(k));
        update_cov(problem.y.row(k));
        steady = settled(next, cov);
        std::swap(next, cov);
      }
      predict_mean(problem.u.row(k));
      twice += constant + update_mean(problem.y.row(k));
      if (k < hidden) continue;
      copy(out.means.band(k - hidden, 1), mean.block(0, 0, 1, n));
      copy(out.covs.band((k - hidden) * n, n), cov.block(0, 0, n, n));
      copy(out.obs_means.band(k - hidden, 1), expected);
      copy(out.obs_covs.band((k - hidden) * ny, ny), expected_cov);
    }
    *out.nll = twice / 2;
  }

 private:
  const Problem& problem;
  const Index n, m, ny;
  const Matrix A_transposed, B_transposed, H_transposed, Q;
  Matrix mean, cov, next, cross;         // of the window
  Matrix expected, expected_cov, mixed;  // of y_k, given the rows before it
  Matrix gains, precisions, row;         // of each entry of y_k, given those before it too
  double constant = 0;  // the part of twice a row's nll that its values leave alone

  void restart() {
    each(cov,
         [&](Index a, Index b) { cov(a, b) = a / n == b / n ? problem.Sigma0(a % n, b % n) : 0; });
    symmetrize(cov);
    for (Index a = 0; a < m; ++a) mean(0, a) = problem.mu0(0, a % n);
  }

  void predict_cov(double weight) {
    const View own = next.block(0, 0, n, n);
    multiply(cross, cov, A_transposed);
    multiply_lower<SET>(own, transposed(A_transposed), cross);
    for (Index i = 0; i < n; ++i) add_row(own.row(i), 1 / weight, Q.row(i), n);
    copy(next.block(n, 0, m - n, n), cross.band(0, m - n));
    copy(next.block(n, n, m - n, m - n), cov.block(0, 0, m - n, m - n));
    mirror_lower(next);
    if (problem.is_direct()) {
      copy_padded(expected_cov, own);
    } else {
      multiply(mixed, own, H_transposed);
      multiply_lower<SET>(expected_cov, problem.H, mixed);
      mirror_lower(expected_cov);
    }
    for (Index i = 0; i < ny; ++i) expected_cov(i, i) += problem.R[i];
  }

  // Entry i of H x, where x leads `window`.
  double observed(Index i, const double* window) const {
    if (problem.is_direct()) return window[i];
    return std::inner_product(window, window + n, problem.H.row(i), 0.0);
  }

  void update_cov(const double* y) {
    constexpr double TWO_PI = 6.283185307179586;
    double variances = 1;
    constant = 0;
    for (Index i = 0; i < ny; ++i) {
      if (std::isnan(y[i])) continue;
      if (problem.is_direct())
        copy_padded(row, next.band(i, 1));
      else
        multiply_row<SET>(row.data, problem.H.row(i), next.band(0, n));
      const double variance = observed(i, row.data) + problem.R[i];
      const double precision = precisions(0, i) = variance > 0 ? 1 / variance : NOT_A_NUMBER;
      double* gain = gains.row(i);
      for (Index a = 0; a < m; a += LANES) {
        const Lanes part = precision * load(row.data + a);
        store(gain + a, part);
        for (Index b = 0; b < m; ++b)
          store(next.row(b) + a, load(next.row(b) + a) - row(0, b) * part);
      }
      // This product equals the difference above, and keeps its digits however small R is.
      for (Index a = 0; problem.is_direct() && a < m; ++a)
        next(i, a) = next(a, i) = problem.R[i] * gain[a];
      variances *= TWO_PI * variance;
      if (!(variances > 1e-100 && variances < 1e100))
        constant += std::log(variances), variances = 1;
    }
    constant += std::log(variances);
    mirror_lower(next);
  }

  void predict_mean(const double* u) {
    multiply_row<SET>(row.data, mean.data, A_transposed);
    if (problem.u.cols) multiply_row<ADD>(row.data, u, B_transposed);
    std::copy_backward(mean.data, mean.data + m - n, mean.data + m);
    std::copy_n(row.data, n, mean.data);
    for (Index i = 0; i < ny; ++i) expected(0, i) = observed(i, row.data);
  }

  // Returns the sum of the squares of the standardised innovations.
  double update_mean(const double* y) {
    double squares = 0;
    for (Index i = 0; i < ny; ++i) {
      if (std::isnan(y[i])) continue;
      const double innovation = y[i] - observed(i, mean.data);
      add_row(mean.data, innovation, gains.row(i), m);
      squares += innovation * innovation * precisions(0, i);
    }
    return squares;
  }
};

}  // namespace dglasso
