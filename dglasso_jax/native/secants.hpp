// The L-BFGS extrapolation of estimation/acceleration.py, on flattened points.
#pragma once

#include "matrix.hpp"

namespace dglasso {

// `memory` holds the latest points, then their gradients, then their MM steps, oldest first and
// NaN where forgotten. `there` is where the newest point's MM step leads.
inline void secant_step(View memory, const double* there, const double* weights, double max_stretch,
                        double* beyond) {
  const Index slots = memory.rows / 3, pairs = slots - 1;
  const View points = memory.band(0, slots), gradients = memory.band(slots, slots),
             steps = memory.band(2 * slots, slots);
  std::vector<Index> free;
  for (Index j = 0; j < memory.cols; ++j) {
    beyond[j] = there[j];
    if (there[j] != 0 && std::isfinite(weights[j]) && there[j] != points(pairs, j))
      free.push_back(j);
  }
  auto changes = [&](View history) {
    Matrix found(pairs, free.size());
    each(found, [&](Index k, Index a) {
      const double change = history(k + 1, free[a]) - history(k, free[a]);
      found(k, a) = std::isnan(change) ? 0 : change;
    });
    return found;
  };
  // Nocedal and Wright's (2006) s and y: the changes of the point and of the gradient.
  const Matrix s = changes(points), y = changes(gradients), step_changes = changes(steps);
  Matrix slope(1, free.size()), direction(1, free.size());
  each(slope, [&](Index, Index a) {
    slope(0, a) = gradients(pairs, free[a]) + std::copysign(weights[free[a]], there[free[a]]);
    direction(0, a) = steps(pairs, free[a]);
  });

  std::vector<double> curvature(pairs), shares(pairs);
  for (Index k = pairs - 1; k >= 0; --k) {
    curvature[k] = dot(s.band(k, 1), y.band(k, 1));
    if (!(curvature[k] > 0)) continue;
    shares[k] = dot(s.band(k, 1), slope) / curvature[k];
    add(slope, -shares[k], y.band(k, 1));
    add(direction, -shares[k], step_changes.band(k, 1));
  }
  const double stretch =
      curvature.back() / -dot(y.band(pairs - 1, 1), step_changes.band(pairs - 1, 1));
  if (curvature.back() > 0 && stretch > 1)
    add(direction, std::min(stretch, max_stretch) - 1, direction);
  for (Index k = 0; k < pairs; ++k)
    if (curvature[k] > 0)
      add(direction, -shares[k] - dot(y.band(k, 1), direction) / curvature[k], s.band(k, 1));

  each(direction, [&](Index, Index a) {
    const Index j = free[a];
    const double x = there[j] + (direction(0, a) - steps(pairs, j));
    beyond[j] = x * there[j] < 0 && weights[j] > 0 ? 0 : x;
  });
}

}  // namespace dglasso
