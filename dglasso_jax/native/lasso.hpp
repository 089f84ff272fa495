// The lasso that both M-steps come down to: over X of shape (n, D), minimise
//
//     <G, X - X0> + <X - X0, L (X - X0) R> / 2 + sum(weights * abs(X))
//
// for positive semidefinite L (n, n) and R (D, D). Coordinate descent finds the signs, and is all
// that a well-conditioned problem needs. Where it slows down, Newton steps on the active set take
// over, whose conjugate gradients are preconditioned so that collinear regressors cost nothing.
#pragma once

#include "matrix.hpp"

namespace dglasso {

inline double least_subgradient(double gradient, double weight, double x) {
  return gradient + (x == 0  ? std::min(std::max(-gradient, -weight), weight)
                     : x > 0 ? weight
                             : -weight);
}

// Rescales a semidefinite M to a unit diagonal. Returns the roots of the old one, with 1 for 0.
inline std::vector<double> equilibrate(View M) {
  std::vector<double> roots(M.rows);
  for (Index i = 0; i < M.rows; ++i) roots[i] = M(i, i) == 0 ? 1 : std::sqrt(M(i, i));
  each(M, [&](Index i, Index j) { M(i, j) /= roots[i] * roots[j]; });
  return roots;
}

constexpr double RIDGE = 1e-13;

inline Matrix inverse_on(View R, const std::vector<Index>& terms) {
  Matrix part(terms.size(), terms.size());
  each(part, [&](Index a, Index b) { part(a, b) = R(terms[a], terms[b]); });
  return ridged_inverse_of(part, RIDGE);
}

// From the inverse of a matrix, that of the matrix without one row and column, which become zero.
inline void remove_term(View inverse, Index gone) {
  for (Index a = 0; a < inverse.rows; ++a) {
    if (a == gone) continue;
    add_row(inverse.row(a), -inverse(a, gone) / inverse(gone, gone), inverse.row(gone),
            inverse.cols);
    inverse(a, gone) = 0;
  }
  std::fill_n(inverse.row(gone), inverse.cols, 0.0);
}

// The inverse of the Hessian on the active set: exact in R for each row's own terms, or if nearly
// all are active, the inverse of the whole Kronecker product.
class Preconditioner {
 public:
  Preconditioner(View L, View R, View active) : terms(L.rows) {
    double count = 0, memory = 0;
    each(active, [&](Index i, Index j) {
      if (active(i, j)) terms[i].push_back(j);
    });
    for (const auto& row : terms) count += row.size(), memory += double(row.size()) * row.size();
    whole = count >= 0.8 * L.rows * R.rows || memory > MAX_ENTRIES;
    if (whole) {
      inverses.push_back(ridged_inverse_of(L, RIDGE));
      inverses.push_back(ridged_inverse_of(R, RIDGE));
      return;
    }
    for (const auto& row : terms) inverses.push_back(inverse_on(R, row));
  }

  Matrix operator()(View slope, View active) const {
    if (whole) {
      Matrix step = product(product(inverses[0], slope), inverses[1]);
      each(step, [&](Index i, Index j) { step(i, j) *= active(i, j); });
      return step;
    }
    Matrix step(slope.rows, slope.cols), in(1, slope.cols), out(1, slope.cols);
    for (Index i = 0; i < slope.rows; ++i) {
      const Index count = terms[i].size();
      for (Index a = 0; a < count; ++a) in(0, a) = slope(i, terms[i][a]);
      multiply(out.block(0, 0, 1, count), in.block(0, 0, 1, count), inverses[i]);
      for (Index a = 0; a < count; ++a) step(i, terms[i][a]) = out(0, a);
    }
    return step;
  }

 private:
  static constexpr double MAX_ENTRIES = 2e7;
  std::vector<std::vector<Index>> terms;
  std::vector<Matrix> inverses;
  bool whole;
};

class Lasso {
 public:
  Lasso(View X0, View G, View left, View right, View penalties)
      : L(copy_of(left)),
        R(copy_of(right)),
        X(copy_of(X0)),
        start(copy_of(X0)),
        gradient(copy_of(G)),
        weights(copy_of(penalties)),
        rows(equilibrate(L)),
        cols(equilibrate(R)) {
    each(X, [&](Index i, Index j) {
      const double scale = rows[i] * cols[j];
      X(i, j) *= scale, gradient(i, j) /= scale, weights(i, j) /= scale;
    });
  }

  // Descends until the least subgradient is `tol` times its first size, or is down to rounding.
  Matrix solve(double tol, Index max_iter) {
    double size = slope_size();
    const double goal = tol * size + 1e-16 * std::sqrt(dot(gradient, gradient));
    const Matrix first = copy_of(X);
    bool signs_hold = false;
    for (Index count = 0; size > goal && count < std::min<Index>(max_iter, MAX_STEPS); ++count) {
      const double before = size;
      if (!coordinate_cycle()) break;
      size = slope_size();
      if (size <= goal || size <= SLOW * before) continue;
      signs_hold = exact_step() || newton_step(signs_hold ? FINE : ROUGH);
      if (!signs_hold) row_cycle();
      size = slope_size();
    }
    Matrix found = copy_of(start);  // an entry that has not moved keeps its last digit
    each(X, [&](Index i, Index j) {
      if (X(i, j) != first(i, j)) found(i, j) = X(i, j) / (rows[i] * cols[j]);
    });
    return found;
  }

 private:
  static constexpr Index MAX_STEPS = 50;
  // A cycle that leaves this share of the slope is slow.
  static constexpr double SLOW = 0.4;
  // The share of the slope that a Newton step aims to leave, and its limit on products. It is
  // rough until the signs have stopped changing.
  struct Effort {
    double share;
    Index products;
  };
  static constexpr Effort ROUGH{0.2, 20}, FINE{1e-2, 200};

  Matrix L, R, X, start, gradient, weights;
  std::vector<double> rows, cols;
  double work = 0;  // the multiplications of conjugate gradients so far

  double slope(Index i, Index j) const {
    return least_subgradient(gradient(i, j), weights(i, j), X(i, j));
  }

  double slope_size() const {
    double sum = 0;
    each(X, [&](Index i, Index j) { sum += slope(i, j) * slope(i, j); });
    return std::sqrt(sum);
  }

  // L move R. Moves are often sparse, and the zeros are skipped.
  Matrix curvature(View move) const {
    Matrix right(move.rows, move.cols);
    each(move, [&](Index i, Index j) {
      if (move(i, j) != 0) add_row(right.row(i), move(i, j), R.row(j), R.cols);
    });
    return product(L, right);
  }

  // Returns whether anything moved.
  bool coordinate_cycle() {
    Matrix moved(X.rows, X.cols), others(1, X.cols);  // the moves so far, times R
    bool any = false;
    for (Index i = 0; i < X.rows; ++i) {
      multiply(others, L.block(i, 0, 1, i), moved);
      for (Index j = 0; j < X.cols; ++j) {
        const double target = X(i, j) - gradient(i, j) - others(0, j) - moved(i, j);
        const double x = target - std::min(std::max(target, -weights(i, j)), weights(i, j));
        if (x == X(i, j) || R(j, j) == 0) continue;
        add_row(moved.row(i), x - X(i, j), R.row(j), R.cols);
        X(i, j) = x, any = true;
      }
    }
    multiply<ADD>(gradient, L, moved);
    return any;
  }

  using Entries = std::vector<std::pair<Index, Index>>;

  Entries active_in(Index first_row, Index end_row) const {
    Entries entries;
    for (Index i = first_row; i < end_row; ++i)
      for (Index j = 0; j < X.cols; ++j)
        if (is_active(i, j)) entries.emplace_back(i, j);
    return entries;
  }

  // Minimises over some active entries exactly: a Newton step goes as far as the first change of
  // sign, that entry leaves the inverse, and the next step starts from there. `shift` is what is
  // still to be added to their row of the gradient, and `moved` gains the move times R.
  void minimise_over(const Entries& entries, View shift, View moved) {
    const Index count = entries.size();
    Matrix hessian(count, count), slopes(1, count), move(1, count), change(1, count);
    each(hessian, [&](Index a, Index b) {
      const auto [i, j] = entries[a];
      hessian(a, b) = L(i, entries[b].first) * R(j, entries[b].second);
      if (a == b)
        slopes(0, a) = gradient(i, j) + shift(0, j) + std::copysign(weights(i, j), X(i, j));
    });
    const Matrix inverse = ridged_inverse_of(hessian, RIDGE);
    for (Index leaving = 0; leaving >= 0;) {
      multiply(move, slopes, inverse);
      double length = 1;
      leaving = -1;
      for (Index a = 0; a < count; ++a)
        if (const double at = crossing(entries[a].first, entries[a].second, -move(0, a));
            at < length)
          length = at, leaving = a;
      for (Index a = 0; a < count; ++a) {
        double& x = X(entries[a].first, entries[a].second);
        const double step = a == leaving ? -x : -length * move(0, a);
        x += step, change(0, a) += step, slopes(0, a) *= 1 - length;
      }
      if (leaving >= 0) remove_term(inverse, leaving);
    }
    for (Index a = 0; a < count; ++a)
      add_row(moved.row(entries[a].first), change(0, a), R.row(entries[a].second), R.cols);
  }

  void row_cycle() {
    Matrix moved(X.rows, X.cols), others(1, X.cols);
    for (Index i = 0; i < X.rows; ++i) {
      multiply(others, L.block(i, 0, 1, i), moved);
      minimise_over(active_in(i, i + 1), others, moved);
    }
    multiply<ADD>(gradient, L, moved);
  }

  // Minimises over all the active entries at once, if that costs less than conjugate gradients have
  // so far. They crawl where L is ill-conditioned too, as when the columns obey a conservation law.
  bool exact_step() {
    const Entries entries = active_in(0, X.rows);
    if (std::pow(entries.size(), 3) / 4 > work) return false;
    Matrix moved(X.rows, X.cols);
    minimise_over(entries, Matrix(1, X.cols), moved);
    multiply<ADD>(gradient, L, moved);
    return true;
  }

  bool is_active(Index i, Index j) const {
    return (X(i, j) != 0 || weights(i, j) == 0) && R(j, j) != 0;
  }

  // The share of `move` after which an entry changes sign, if that matters.
  double crossing(Index i, Index j, double move) const {
    return weights(i, j) > 0 && X(i, j) * move < 0 ? -X(i, j) / move : INFINITY;
  }

  // Returns whether the whole step was taken.
  bool newton_step(Effort effort) {
    Matrix active(X.rows, X.cols), slopes(X.rows, X.cols);
    each(X, [&](Index i, Index j) {
      active(i, j) = is_active(i, j);
      slopes(i, j) = active(i, j) ? slope(i, j) : 0;
    });
    return projected_search(conjugate_gradients(slopes, active, effort), slopes);
  }

  Matrix conjugate_gradients(View slopes, View active, Effort effort) {
    const Preconditioner precondition(L, R, active);
    Matrix move(X.rows, X.cols), residual(X.rows, X.cols);
    add(residual, -1, slopes);
    Matrix direction = precondition(residual, active);
    double size = dot(residual, direction);
    const double goal = effort.share * effort.share * size;
    for (Index count = 0; size > goal && count < effort.products; ++count) {
      Matrix bent = curvature(direction);
      work += double(X.rows) * X.cols * (X.rows + X.cols);
      each(bent, [&](Index i, Index j) { bent(i, j) *= active(i, j); });
      const double along = dot(direction, bent);
      if (!(along > 1e-15 * dot(direction, direction))) break;  // flat, to rounding
      add(move, size / along, direction);
      add(residual, -size / along, bent);
      Matrix next = precondition(residual, active);
      const double smaller = dot(residual, next);
      add(next, smaller / size, direction);
      direction = std::move(next), size = smaller;
    }
    return move;
  }

  // Takes the first quartering of `move` that lowers the cost, with any entry that would change
  // sign stopped at zero. It goes at least as far as the first such entry, which always descends.
  bool projected_search(View move, View slopes) {
    double shortest = 1;
    each(X, [&](Index i, Index j) { shortest = std::min(shortest, crossing(i, j, move(i, j))); });
    Matrix change(X.rows, X.cols);
    for (double length = 1;; length = length < 1e-6 ? shortest : std::max(length / 4, shortest)) {
      each(X, [&](Index i, Index j) {
        change(i, j) = crossing(i, j, move(i, j)) <= length ? -X(i, j) : length * move(i, j);
      });
      const Matrix bent = curvature(change);
      if (dot(change, slopes) + dot(change, bent) / 2 < 0) {
        add(X, 1, change), add(gradient, 1, bent);
        return length == 1;
      }
      if (length <= shortest) return false;
    }
  }
};

}  // namespace dglasso
