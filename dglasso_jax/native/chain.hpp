// The posterior of one recording as a Markov chain, x_k = M_k z_k + c_k + N(0, S_k), where z_k is
// the window of the last p states. The formulas are those of ssm/sweep.py.
//
// M_k, S_k and all the covariances depend on the pattern of gaps and not on the values. While that
// pattern stays the same they soon stop changing, and the last step is then used again.
#pragma once

#include "matrix.hpp"

namespace dglasso {

// The entries of the window that the dynamics read now or will read later. The covariances of the
// others are left out, which saves most of the work when a model has many lags and uses few.
struct Window {
  std::vector<Index> entries;  // the first n are always the last state
  std::vector<Index> sources;  // for each of the others, the position that it held a step before

  // Without `wanted`, the window is whole.
  Window(const double* wanted, Index n, Index m) {
    std::vector<Index> positions(m);
    for (Index j = 0; j < m; ++j) {
      bool read = j < n || !wanted;
      for (Index later = j; !read && later < m; later += n) read = wanted[later] != 0;
      if (!read) continue;
      positions[j] = entries.size();
      entries.push_back(j);
      if (j >= n) sources.push_back(positions[j - n]);
    }
  }

  Index size() const { return entries.size(); }

  Matrix columns_of(View whole) const {
    Matrix part(whole.rows, size());
    each(part, [&](Index i, Index a) { part(i, a) = whole(i, entries[a]); });
    return part;
  }
};

// A and PA hold the columns in the window, and prior_precision is (p n, p n). The weights are the
// inverse variances of the observation noise.
struct Dynamics {
  const Window& window;
  View A, P, PA, prior_precision;
  const double* weights;
  bool has_inputs;
};

// Memory for the steps. A thread keeps some between calls, since fresh pages cost more to touch
// than a small step costs to compute.
class Store {
 public:
  Store() = default;
  Store(const Store&) = delete;
  ~Store() {
    for (auto& chunk : chunks)
      if (chunk.size() == CHUNK && spare().size() < KEPT) spare().push_back(std::move(chunk));
  }

  // A matrix whose entries are not set.
  View take(Index rows, Index cols) {
    const size_t count = rows * padded(cols) / LANES;
    if (chunks.empty() || used + count > chunks.back().size()) {
      used = 0;
      if (count > CHUNK || spare().empty())
        chunks.emplace_back(std::max(count, CHUNK));
      else
        chunks.push_back(std::move(spare().back())), spare().pop_back();
    }
    used += count;
    return {reinterpret_cast<double*>(chunks.back().data() + used - count), rows, cols,
            padded(cols)};
  }

 private:
  static constexpr size_t CHUNK = (1 << 16) / LANES, KEPT = 64;  // 32 MB in all
  static std::vector<std::vector<Lanes>>& spare() {
    thread_local std::vector<std::vector<Lanes>> kept;
    return kept;
  }
  std::vector<std::vector<Lanes>> chunks;
  size_t used = 0;
};

// Rows [first, last) share one step. M and pull have the columns in the window.
struct Step {
  Index first, last;
  View M, S, M_transposed, pull;  // pull is P (A - M), which only the inputs need
  double log_det;
};

// Sums over the rows and in the window, of Cov(z_k), Cov(x_k), Cov(x_k, z_k), and Var(x_k) where it
// is observed.
struct Covariances {
  Matrix earlier, later, cross, observed;
  double log_det = 0;  // of the joint precision
  Covariances(Index n, Index m) : earlier(m, m), later(n, n), cross(n, m), observed(1, n) {}
};

// Whether two symmetric matrices differ by no more than a few roundings of their diagonals.
inline bool settled(View now, View before) {
  constexpr double TOLERANCE = 1e-14;
  for (Index i = 0; i < now.rows; ++i)
    for (Index j = 0; j <= i; ++j) {
      const double change = (now(i, j) - before(i, j)) * (1 / TOLERANCE);
      if (!(change * change <= std::abs(now(i, i) * now(j, j)))) return false;
    }
  return true;
}

inline bool same_gaps(double* one, double* other, Index count) {
  decltype(Lanes{} == Lanes{}) differ{};
  Index j = 0, any = 0;
  for (; j + LANES <= count; j += LANES) {
    const Lanes a = load(one + j), b = load(other + j);
    differ |= (a == a) ^ (b == b);
  }
  for (; j < count; ++j) any |= std::isnan(one[j]) != std::isnan(other[j]);
  UNROLLED for (Index lane = 0; lane < LANES; ++lane) any |= differ[lane];
  return !any;
}

class Chain {
 public:
  std::vector<Step> steps;  // the last row's comes first
  Matrix first_cov;         // of the window before the first row
  Covariances sums;

  Chain(const Dynamics& dynamics, View y)
      : first_cov(copy_of(dynamics.prior_precision)), sums(y.cols, dynamics.A.cols) {
    const std::vector<Index>& entries = dynamics.window.entries;
    const Matrix information = sweep_back(dynamics, y);
    each(information,
         [&](Index a, Index b) { first_cov(entries[a], entries[b]) += information(a, b); });
    first_cov = inverse_of(first_cov, &sums.log_det);
    Matrix window(information.rows, information.rows);
    each(window, [&](Index a, Index b) { window(a, b) = first_cov(entries[a], entries[b]); });
    sweep_forward(std::move(window), dynamics.window.sources, y);
  }

 private:
  Store memory;

  // Returns what all the rows say of the first window.
  Matrix sweep_back(const Dynamics& dynamics, View y) {
    const std::vector<Index>& sources = dynamics.window.sources;
    const Index n = y.cols, m = dynamics.A.cols, kept = m > n ? sources.back() + 1 : 0;
    Matrix future(m, m), earlier(m, m), own(n, n), older(n, m), work(n, m);
    Inverter invert(n);
    bool steady = false;
    for (Index k = y.rows - 1; k >= 0; --k) {
      if (steady && same_gaps(y.row(k), y.row(k + 1), n)) {
        steps.back().first = k;
        continue;
      }
      const View pull = dynamics.has_inputs ? memory.take(n, m) : View(work);
      Step& step = steps.emplace_back(
          Step{k, k + 1, memory.take(n, m), memory.take(n, n), memory.take(m, n), pull, 0});
      copy_padded(own, future.block(0, 0, n, n));
      for (Index i = 0; i < n; ++i) {
        own(i, i) += std::isnan(y(k, i)) ? 0 : dynamics.weights[i];
        for (Index a = n; a < m; ++a) older(i, sources[a - n]) = future(i, a);
      }
      sum(invert.W, dynamics.P, 1, own);
      step.log_det = invert.in_place(step.S);
      sum(work, dynamics.PA, -1, older);
      multiply(step.M, step.S, work);
      transpose(step.M_transposed, step.M);

      multiply(pull, own, step.M);
      if (m > n) add(pull, 1, older);
      multiply_lower<SET>(earlier, dynamics.A, pull);
      multiply_lower<ADD>(earlier.block(0, 0, kept, kept), older, step.M);
      for (Index a = n; a < m; ++a)
        for (Index b = n; b <= a; ++b) earlier(sources[a - n], sources[b - n]) += future(a, b);
      mirror_lower(earlier);
      steady = k > 0 && same_gaps(y.row(k), y.row(k - 1), n) && settled(earlier, future);
      std::swap(future, earlier);
    }
    return future;
  }

  void sweep_forward(Matrix window, const std::vector<Index>& sources, View y) {
    const Index n = y.cols, m = window.rows;
    Matrix next(m, m), cov(n, n), cross(n, m);
    for (auto step = steps.rbegin(); step != steps.rend(); ++step) {
      sums.log_det += (step->last - step->first) * step->log_det;
      for (Index k = step->first, count = 1; k < step->last; k += count) {
        multiply(cross, step->M, window);
        copy_padded(cov, step->S);
        multiply<ADD>(cov, cross, step->M_transposed);
        copy_padded(next, cov);
        for (Index a = n; a < m; ++a) {
          for (Index i = 0; i < n; ++i) next(a, i) = next(i, a) = cross(i, sources[a - n]);
          for (Index b = n; b < m; ++b) next(a, b) = window(sources[a - n], sources[b - n]);
        }

        count = k + 1 < step->last && settled(next, window) ? step->last - k : 1;
        add(sums.earlier, count, window);
        add(sums.later, count, cov);
        add(sums.cross, count, cross);
        for (Index i = 0; i < n; ++i)
          sums.observed(0, i) += std::isnan(y(k, i)) ? 0 : count * cov(i, i);
        std::swap(window, next);
      }
    }
  }

  // to = one + factor * other, for whole matrices of one shape.
  static void sum(View to, View one, double factor, View other) {
    for (Index j = 0; j < to.rows * to.stride; j += LANES)
      store(to.data + j, load(one.data + j) + factor * load(other.data + j));
  }
};

}  // namespace dglasso
