// The stepwise regression of selection/stepwise.py, for one target.
#pragma once

#include "matrix.hpp"

namespace dglasso {

class Stepwise {
 public:
  // `correlations` is (D, D) with a unit diagonal, to which `least` is added.
  Stepwise(View correlations, const double* with_target, double count, double least)
      : gram(correlations),
        cross(with_target, with_target + gram.rows),
        pivots(gram.rows),
        support(gram.rows),
        rows(count),
        floor(least) {
    for (Index j = 0; j < gram.rows; ++j) pivots[j] = gram(j, j) + floor;
  }

  void run(const double* start, const double* prices, Index max_sweeps) {
    Index count = 0;
    for (Index j = 0; j < gram.rows && count < max_sweeps; ++j)
      if (start[j] != 0) sweep(j), ++count;
    for (Index j; count < max_sweeps && (j = best_move(prices)) >= 0; ++count) sweep(j);
  }

  void report(double* chosen, double* values, double* errors, double* mean_square) const {
    for (Index j = 0; j < gram.rows; ++j) {
      const Estimate found = estimate(j);
      chosen[j] = support[j], values[j] = found.value, errors[j] = std::sqrt(found.variance);
    }
    *mean_square = std::max(residual_variance, floor);
  }

 private:
  struct Estimate {
    double value, variance, freedom;
  };

  View gram;
  std::vector<double> cross, pivots;
  std::vector<char> support;
  std::vector<std::pair<Matrix, double>> sweeps;  // the matrix is gram - sum(v v' / d)
  double rows, floor, residual_variance = 1, size = 0;

  Estimate estimate(Index j) const {
    const double freedom = std::max(rows - size - !support[j], 1.0), pivot = std::abs(pivots[j]);
    if (support[j])
      return {cross[j], std::max(residual_variance, floor) / freedom * pivot, freedom};
    const double inverse = 1 / std::max(pivot, floor), value = cross[j] * inverse;
    return {value, std::max(residual_variance - cross[j] * value, floor) / freedom * inverse,
            freedom};
  }

  // The term to drop, or else the one to add, or else -1.
  Index best_move(const double* prices) const {
    Index best[2] = {-1, -1};
    double gains[2] = {0, 0};
    Index found = 0;  // the terms that are in and were not forced
    for (Index j = 0; j < gram.rows; ++j) found += support[j] && prices[j] >= 0;
    const double most = (rows - 1) / (2 * std::log(std::max<double>(gram.rows, 3)));
    const bool full = found >= most || 2 * size >= rows - 1;
    for (Index j = 0; j < gram.rows; ++j) {
      const bool in = support[j];
      // Most terms are far too weak, which shows without a division.
      const double explained = cross[j] * cross[j];
      if (!in && prices[j] > 0 &&
          (rows + prices[j]) * explained <= prices[j] * residual_variance * std::abs(pivots[j]))
        continue;
      const auto [value, variance, freedom] = estimate(j);
      const double square = value * value / variance;  // no less than the deviance
      if (!in && (square - prices[j] <= gains[0] || (full && prices[j] >= 0))) continue;
      const double surplus = freedom * std::log1p(square / freedom) - prices[j];
      if ((in ? -surplus : surplus) > gains[in]) gains[in] = std::abs(surplus), best[in] = j;
    }
    return best[1] >= 0 ? best[1] : best[0];
  }

  void sweep(Index j) {
    Matrix v = copy_of(gram.band(j, 1));
    for (const auto& [older, d] : sweeps) add(v, -older(0, j) / d, older);
    const double d = pivots[j], target = cross[j], sign = support[j] ? -1 : 1;
    v(0, j) = d - sign;
    for (Index k = 0; k < gram.rows; ++k)
      pivots[k] -= v(0, k) * v(0, k) / d, cross[k] -= v(0, k) * target / d;
    residual_variance -= target * target / d;
    pivots[j] = -1 / d, cross[j] = sign * target / d;
    support[j] = !support[j], size += sign;
    sweeps.emplace_back(std::move(v), d);
  }
};

}  // namespace dglasso
