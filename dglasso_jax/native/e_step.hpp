// The E-step for states that are observed directly, with any gaps, lags, inputs and recordings.
// It gives the moments of ssm/moments.py, and like it forms the state noise before squaring it.
#pragma once

#include <optional>
#include <utility>

#include "chain.hpp"
#include "unknowns.hpp"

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

// Whether the observations are exact and at least half are there, so that few states are unknown.
inline bool is_mostly_known(const Problem& given) {
  if (std::any_of(given.R, given.R + given.y.cols, [](double R) { return R != 0; })) return false;
  Index gaps = 0;
  each(given.y, [&](Index k, Index i) { gaps += std::isnan(given.y(k, i)); });
  return 2 * gaps <= given.y.rows * given.y.cols;
}

class EStep {
 public:
  explicit EStep(const Problem& given)
      : problem(given),
        n(given.P.rows),
        nu(given.u.cols),
        D(given.AB.cols),
        m(D - nu),
        exact(is_mostly_known(given)),
        window(exact ? nullptr : given.wanted, n, m),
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
    exact ? by_unknowns() : by_chains();
    finish(out);
  }

 private:
  static constexpr Index BLOCK = 64;  // rows whose products are taken together

  const Problem& problem;
  const Index n, nu, D, m;
  const bool exact;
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

  // Calls visit(y, u, fresh) on each recording; `fresh` if its gaps differ from the last one's.
  template <class Visit>
  void each_recording(Visit visit) {
    View previous;
    for (Index first = 0, last; first < problem.y.rows; first = last, ++recordings) {
      last = problem.starts ? first + 1 : problem.y.rows;
      while (last < problem.y.rows && !problem.starts[last]) ++last;
      const View y = problem.y.band(first, last - first), u = problem.u.band(first, last - first);
      states.assign(y.rows * n + m + LANES, 0);
      visit(y, u, y.rows != previous.rows || !same_gaps(y.data, previous.data, y.rows * n));
      add_first_squares(state(-1, y.rows));
      previous = y;
    }
  }

  void by_chains() {
    const Dynamics dynamics{window, A, P, PA, prior_precision, weights.data(), nu > 0};
    std::optional<Chain> chain;
    each_recording([&](View y, View u, bool fresh) {
      if (fresh) chain.emplace(dynamics, y);
      add_covariances(chain->sums);
      pass_back(*chain, y, u);
      pass_forward(*chain, y, u);
    });
  }

  void by_unknowns() {
    Matrix C(n, n + m), CP(n + m, n);  // q_k = C [x_k, z_k] - B u_k, and C' P
    each(C, [&](Index i, Index j) { C(i, j) = j < n ? i == j : -A(i, j - n); });
    multiply(CP, transposed(C), P);
    const Matrix G = product(CP, C);
    std::optional<Unknowns> unknowns;
    each_recording([&](View y, View u, bool fresh) {
      if (fresh) unknowns.emplace(G, prior_precision, y);
      add_covariances(unknowns->sums);
      fill_states(*unknowns, CP, y, u);
      for (Index k = 0; k < y.rows; ++k) {
        record(block.row(k % BLOCK), state(k, y.rows), u.row(k));
        if ((k + 1) % BLOCK == 0 || k + 1 == y.rows) add_squares(k % BLOCK + 1);
      }
    });
    // The likelihood expects the determinant of all the states, the observed ones included.
    for (Index i = 0; i < n; ++i) sums.log_det += counts[i] * std::log(weights[i]);
  }

  // The observations, and the means of the unknowns given the noise that zeros there would leave.
  void fill_states(Unknowns& unknowns, View CP, View y, View u) {
    each(y, [&](Index k, Index i) {
      if (!std::isnan(y(k, i))) state(k, y.rows)[i] = y(k, i), ++counts[i];
    });
    std::vector<double> b(unknowns.size() + LANES);
    add_prior(b.data() + unknowns.size() - m);
    double* noise = pushes.data;
    for (Index r = 0; r < y.rows; ++r) {
      const Index first = unknowns.begins[r], last = unknowns.begins[r + m / n + 1];
      if (first == last) continue;
      const double* x = states.data() + r * n;
      multiply_row<SET>(noise, x + n, AB_transposed.band(0, m));
      if (nu > 0) multiply_row<ADD>(noise, u.row(y.rows - 1 - r), AB_transposed.band(m, nu));
      for (Index i = 0; i < n; ++i) noise[i] = x[i] - noise[i];
      for (Index a = first; a < last; ++a)
        b[a] -= dot(noise, CP.row(unknowns.places[a] - r * n), n);
    }
    unknowns.solve(b.data());
    for (Index a = 0; a < unknowns.size(); ++a) states[unknowns.places[a]] = b[a];
  }

  void add_prior(double* linear) {
    each(prior_precision,
         [&](Index i, Index j) { linear[i] += prior_precision(i, j) * problem.mu0[j % n]; });
  }

  void add_first_squares(const double* first) {
    for (Index at = 0; at < m; at += n)
      each(first_squares, [&](Index i, Index j) {
        first_squares(i, j) += (first[at + i] - problem.mu0[i]) * (first[at + j] - problem.mu0[j]);
      });
  }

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
    add_prior(first.data);
    copy(first, product(first, chain.first_cov));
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
          settle(here, x.row(r), y.row(k + r));
          record(block.row(filled++), here, u.row(k + r));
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

  // Stores the mean x in its place.
  void settle(double* __restrict place, const double* x, const double* y) {
    for (Index i = 0; i < n; ++i) {
      const double error = y[i] - x[i];
      place[i] = x[i];
      misfit[i] += std::isnan(y[i]) ? 0 : error * error;
    }
  }

  // Stores [z_k, u_k, x_k] in a row of the block.
  void record(double* __restrict row, const double* x, const double* u) {
    for (Index j = 0; j < m; ++j) row[j] = x[n + j];
    for (Index j = 0; j < nu; ++j) row[m + j] = u[j];
    for (Index i = 0; i < n; ++i) row[D + i] = x[i];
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
