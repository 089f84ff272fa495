// One step of the passes of ssm/two_pass.py, for the covariances. Given y, each state is a
// regression on the window z_k of the last p states: x_k = M_k z_k + c_k + N(0, S_k).
//
// A state of the prior is a step like any other, with no dynamics and no observation.
#pragma once

#include "posterior.hpp"

namespace dglasso {

// M and pull are stored transposed, with the rows in the window. pull is w P (A - M), which only
// the inputs need.
template <class T>
struct Step {
  ViewOf<T> M, S, pull;
  T log_det;  // of inv(S)
};

template <class T>
class Steps {
  using Block = ViewOf<T>;
  const Index n, m;
  const std::vector<Index>& sources;
  const bool direct;

 public:
  const MatrixOf<T> P;
  MatrixOf<T> cov, cross;  // Cov(x_k) and Cov(z_k, x_k), of the last step forward

  explicit Steps(const Information& given)
      : n(given.P.rows),
        m(given.window.size()),
        sources(given.window.sources),
        direct(given.problem.is_direct()),
        P(copy_of<T>(given.P)),
        cov(n, n),
        cross(m, n),
        H(copy_of<T>(given.problem.H)),
        noise_precision(copy_of<T>(given.noise_precision)),
        A(copy_of<T>(given.A)),
        PA(copy_of<T>(given.PA)),
        prior_precision(copy_of<T>(given.prior_precision)),
        own(n, n),
        older(n, m),
        work(n, m),
        own_pull(m, n),
        mixed(H.rows, n),
        invert(n) {}

  // Integrates x_k out. `future` is the precision that later rows give z_{k+1}, and `earlier`
  // becomes what this row and those give z_k. The weight is 1 / s_k^2, or zero for a state of the
  // prior.
  void back(Step<T>& step, Block earlier, Block future, const T* y, T weight) {
    const T is_prior = weight == 0 ? 1 - T{} : T{};
    const bool any_prior = total(is_prior) > 0;
    copy_padded(own, future.block(0, 0, n, n));
    observe(y);
    for (Index i = 0; i < n; ++i)
      for (Index a = n; a < m; ++a) older(i, sources[a - n]) = -future(i, a);
    sum(invert.W, own, weight, P);
    if (any_prior) add(invert.W, is_prior, prior_precision);
    step.log_det = invert.in_place(step.S);
    const bool plain = m == n && all(weight == 1);
    if (!plain) sum(work, older, weight, PA);
    multiply(step.M, transposed(plain ? PA : work), step.S);

    const Block pull = step.pull.data ? step.pull : own_pull;
    multiply(pull, step.M, own);
    for (Index a = n; a < m; ++a) add_row(pull.row(sources[a - n]), 1 - T{}, future.row(a), n);
    if (any_prior) add(pull, -is_prior, pull);
    multiply_lower<SET>(earlier, pull, A);
    if (const Index kept = m > n ? sources.back() + 1 : 0)
      multiply_lower<SUBTRACT>(earlier.block(0, 0, m, kept), step.M, older);
    for (Index a = n; a < m; ++a)
      for (Index b = n; b <= a; ++b) earlier(sources[a - n], sources[b - n]) += future(a, b);
    mirror_lower(earlier);
  }

  // From Cov(z_k) in `window` to Cov(z_{k+1}) in `next`.
  void forward(const Step<T>& step, Block next, Block window) {
    multiply(cross, window, step.M);
    copy_padded(cov, step.S);
    multiply_lower<ADD>(cov, transposed(cross), step.M);
    mirror_lower(cov);
    copy_padded(next, cov);
    for (Index a = n; a < m; ++a) {
      for (Index i = 0; i < n; ++i) next(a, i) = next(i, a) = cross(sources[a - n], i);
      for (Index b = n; b < m; ++b) next(a, b) = window(sources[a - n], sources[b - n]);
    }
  }

  // Adds the covariances of the last step forward, for `count` rows with the gaps of `y`.
  void accumulate(SumsOf<T>& sums, Block window, const T* y, T weight, double count) {
    add(sums.earlier, count * weight, window);
    add(sums.later, count * weight, cov);
    add(sums.cross, count * weight, cross);
    if (!direct) multiply(mixed, H, cov);
    for (Index i = 0; i < sums.counts.cols; ++i) {
      T variance = direct ? cov(i, i) : T{}, terms{};
      for (Index j = 0; !direct && j < n; ++j)
        variance += mixed(i, j) * H(i, j), terms += H(i, j) * H(i, j) * cov(j, j);
      const T seen = if_seen(y[i], count - T{});
      sums.counts(0, i) += seen, sums.observed(0, i) += seen * variance;
      sums.terms(0, i) += seen * terms;
    }
  }

 private:
  const MatrixOf<T> H, noise_precision, A, PA, prior_precision;
  MatrixOf<T> own, older, work, own_pull, mixed;
  InverterOf<T> invert;

  // Adds H' inv(R) H to `own`, over the seen entries of y.
  void observe(const T* y) {
    if (direct) {
      for (Index i = 0; i < n; ++i) own(i, i) += if_seen(y[i], noise_precision(0, i));
      return;
    }
    each(H,
         [&](Index i, Index j) { mixed(i, j) = if_seen(y[i], noise_precision(0, i)) * H(i, j); });
    multiply_lower<ADD>(own, transposed(H), mixed);
    mirror_lower(own);
  }
};

}  // namespace dglasso
