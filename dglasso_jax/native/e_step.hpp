// The E-step for states that are observed directly, with any gaps, lags, inputs and recordings.
// It gives the moments of ssm/moments.py, and like it forms the state noise before squaring it.
#pragma once

#include <optional>
#include <utility>

#include "chain.hpp"

namespace dglasso {

// With D = p n + nu.
struct Problem {
  View y, u;             // (K, n) with NaN in the gaps, and (K, nu)
  const double* starts;  // (K), or null for one recording
  View AB, P, Sigma0;    // (n, D), (n, n), (n, n)
  const double *R, *mu0;
  const double* wanted;  // (D); for any other regressor, the moments may leave out the spread
  double epsilon;        // of the caller's floating-point type
};

struct Moments {
  View Phi, Gamma, Pi, noise, Phi_spread, Pi_spread, noise_spread;
  double *nll, *magnitude, *error;
};

class EStep {
 public:
  explicit EStep(const Problem& given)
      : problem(given),
        n(given.P.rows),
        nu(given.u.cols),
        D(given.AB.cols),
        m(D - nu),
        window(given.wanted, n, m),
        A(window.columns_of(given.AB)),
        P(copy_of(given.P)),
        PA(product(P, A)),
        AB_transposed(transpose_of(given.AB)),
        prior_precision(m, m),
        weights(n),
        counts(n),
        misfit(n),
        gram(D + n, D + n),
        first_squares(n, n),
        sums(n, window.size()),
        block(BLOCK, D + n),
        pushes(BLOCK, n),
        means(BLOCK, n),
        part(1, m) {
    const Matrix precision = inverse_of(given.Sigma0, &log_det_Sigma0);
    for (Index at = 0; at < m; at += n) copy(prior_precision.block(at, at, n, n), precision);
    // A variance this far below the state noise's gives exact observations to rounding error.
    for (Index i = 0; i < n; ++i)
      weights[i] = given.R[i] == 0 ? P(i, i) / (given.epsilon * given.epsilon) : 1 / given.R[i];
  }

  void run(const Moments& out) {
    const Dynamics dynamics{window, A, P, PA, prior_precision, weights.data(), nu > 0};
    std::optional<Chain> chain;
    View previous;
    for (Index first = 0, last; first < problem.y.rows; first = last, ++recordings) {
      last = problem.starts ? first + 1 : problem.y.rows;
      while (last < problem.y.rows && !problem.starts[last]) ++last;
      const View y = problem.y.band(first, last - first), u = problem.u.band(first, last - first);
      if (y.rows != previous.rows || !same_gaps(y.data, previous.data, y.rows * n))
        chain.emplace(dynamics, y);
      previous = y;
      add_covariances(chain->sums);
      states.assign(y.rows * n + m + LANES, 0);
      pass_back(*chain, y, u);
      pass_forward(*chain, y, u);
    }
    finish(out);
  }

 private:
  static constexpr Index BLOCK = 64;  // rows whose products are taken together

  const Problem& problem;
  const Index n, nu, D, m;
  const Window window;
  Matrix A, P, PA, AB_transposed, prior_precision;
  std::vector<double> weights, counts, misfit;
  Matrix gram, first_squares;  // of the means of [z_k, u_k, q_k], and of the first states less mu0
  Covariances sums;
  Matrix block, pushes, means, part;
  // One recording, newest state first, so that each state's window follows it in memory.
  std::vector<double> states;
  double log_det_Sigma0 = 0;
  Index recordings = 0;

  double* state(Index k, Index rows) { return states.data() + (rows - 1 - k) * n; }

  void add_covariances(const Covariances& more) {
    add(sums.earlier, 1, more.earlier);
    add(sums.later, 1, more.later);
    add(sums.cross, 1, more.cross);
    add(sums.observed, 1, more.observed);
    sums.log_det += more.log_det;
  }

  // Leaves in each state's place the linear term of what its own and all later rows say of it,
  // and in the first window's place its mean.
  void pass_back(const Chain& chain, View y, View u) {
    part = Matrix(1, m);
    for (const Step& step : chain.steps)
      for (Index i = 0; i < n; ++i) {
        if (std::isnan(y(step.first, i))) continue;
        counts[i] += step.last - step.first;
        const double weight = weights[i];
        for (Index k = step.first; k < step.last; ++k) state(k, y.rows)[i] = y(k, i) * weight;
      }
    for (const Step& step : chain.steps)
      for (Index k = step.last - 1; k >= step.first; --k) {
        double* x = state(k, y.rows);
        // The padding of M is zero, so a product can be added to the states in place.
        double* message = window.size() == m ? x + n : part.data;
        multiply_row<ADD>(message, x, step.M);
        if (nu > 0) {
          multiply_row<SET>(pushes.data, u.row(k), AB_transposed.band(m, nu));
          multiply_row<SUBTRACT>(message, pushes.data, step.pull);
        }
        if (window.size() < m)
          for (Index a = 0; a < window.size(); ++a)
            x[n + window.entries[a]] += std::exchange(message[a], 0);
      }

    const View first{state(-1, y.rows), 1, m, 0};
    each(prior_precision,
         [&](Index i, Index j) { first(0, i) += prior_precision(i, j) * problem.mu0[j % n]; });
    copy(first, product(first, chain.first_cov));
    for (Index at = 0; at < m; at += n)
      each(first_squares, [&](Index i, Index j) {
        first_squares(i, j) +=
            (first(0, at + i) - problem.mu0[i]) * (first(0, at + j) - problem.mu0[j]);
      });
  }

  // The entries of z that are in the window.
  const double* in_window(const double* z) {
    if (window.size() == m) return z;
    for (Index a = 0; a < window.size(); ++a) part(0, a) = z[window.entries[a]];
    return part.data;
  }

  void pass_forward(const Chain& chain, View y, View u) {
    Index filled = 0;
    for (auto step = chain.steps.rbegin(); step != chain.steps.rend(); ++step)
      for (Index k = step->first, count; k < step->last; k += count) {
        count = std::min(step->last - k, BLOCK - filled);
        const View x = means.band(0, count);
        intercepts(*step, x, {state(k, y.rows), count, n, -n}, u.band(k, count));
        for (Index r = 0; r < count; ++r) {
          double* here = state(k + r, y.rows);
          multiply_row<ADD>(x.row(r), in_window(here + n), step->M_transposed);
          record(block.row(filled++), here, x.row(r), y.row(k + r), u.row(k + r));
        }
        if (filled == BLOCK) add_squares(filled), filled = 0;
      }
    add_squares(filled);
  }

  // c_k = S (linear_k + P B u_k), for rows that share a step.
  void intercepts(const Step& step, View c, View linear, View u) {
    if (nu == 0) return multiply(c, linear, step.S);
    const View pushed = pushes.band(0, c.rows);
    multiply(c, u, AB_transposed.band(m, nu));
    multiply(pushed, c, P);
    each(pushed, [&](Index r, Index i) { pushed(r, i) += linear(r, i); });
    multiply(c, pushed, step.S);
  }

  // Stores the mean x in its place, and [z_k, u_k, x_k] in a row of the block.
  void record(double* __restrict row, double* __restrict place, const double* x, const double* y,
              const double* u) {
    for (Index j = 0; j < m; ++j) row[j] = place[n + j];
    for (Index j = 0; j < nu; ++j) row[m + j] = u[j];
    for (Index i = 0; i < n; ++i) {
      const double error = y[i] - x[i];
      place[i] = row[D + i] = x[i];
      misfit[i] += std::isnan(y[i]) ? 0 : error * error;
    }
  }

  void add_squares(Index rows) {
    const View predicted = means.band(0, rows);
    multiply(predicted, block.block(0, 0, rows, D), AB_transposed);
    each(predicted, [&](Index r, Index i) { block(r, D + i) -= predicted(r, i); });
    multiply_lower<ADD>(gram, block, block.band(0, rows));
  }

  void finish(const Moments& out) {
    const double K = problem.y.rows;
    mirror_lower(gram);
    Matrix Gamma_spread = copy_of(sums.cross), both = copy_of(sums.cross),
           Pi_spread = copy_of(sums.later);
    multiply<SUBTRACT>(Gamma_spread, A, sums.earlier);
    add(both, 1, Gamma_spread);
    multiply<SUBTRACT>(Pi_spread, both, transpose_of(A));
    symmetrize(Pi_spread);
    symmetrize(sums.earlier);

    each(out.Phi,
         [&](Index i, Index j) { out.Phi(i, j) = gram(i, j) / K, out.Phi_spread(i, j) = 0; });
    each(out.Gamma, [&](Index i, Index j) { out.Gamma(i, j) = gram(D + i, j) / K; });
    const std::vector<Index>& at = window.entries;
    each(sums.earlier, [&](Index a, Index b) {
      out.Phi(at[a], at[b]) += out.Phi_spread(at[a], at[b]) = sums.earlier(a, b) / K;
    });
    each(Gamma_spread, [&](Index i, Index a) { out.Gamma(i, at[a]) += Gamma_spread(i, a) / K; });
    each(out.Pi, [&](Index i, Index j) {
      out.Pi_spread(i, j) = Pi_spread(i, j) / K;
      out.Pi(i, j) = gram(D + i, D + j) / K + out.Pi_spread(i, j);
    });
    double cancelled = 0;
    for (Index i = 0; i < n; ++i) {
      if (problem.R[i] == 0) misfit[i] = 0;
      out.noise_spread(0, i) = sums.observed(0, i) / std::max(counts[i], 1.0);
      out.noise(0, i) = misfit[i] / std::max(counts[i], 1.0) + out.noise_spread(0, i);
      double variance = sums.later(i, i);
      for (Index j = 0; j < A.cols; ++j) variance += A(i, j) * A(i, j) * sums.earlier(j, j);
      cancelled = std::max(cancelled, P(i, i) * variance);
    }
    *out.error = problem.epsilon * cancelled / K;
    likelihood(*out.nll, *out.magnitude);
  }

  void likelihood(double& nll, double& magnitude) {
    constexpr double LOG_TWO_PI = 1.8378770664093453;
    nll = magnitude = 0;
    auto term = [&](double twice) { nll += twice / 2, magnitude += std::abs(twice) / 2; };
    each(P, [&](Index i, Index j) {
      term(P(i, j) * gram(D + i, D + j));
      term(prior_precision(i, j) * first_squares(i, j));
    });
    double seen = 0;
    for (Index i = 0; i < n; ++i) {
      term(misfit[i] * weights[i]);
      term(-counts[i] * std::log(weights[i]));
      seen += counts[i];
    }
    Inverter invert(n);
    invert(Matrix(n, n), P);
    for (Index i = 0; i < n; ++i) term(-problem.y.rows * std::log(invert.pivot(i)));
    term(sums.log_det);
    term(seen * LOG_TWO_PI + recordings * (m / n) * log_det_Sigma0);
  }
};

}  // namespace dglasso
