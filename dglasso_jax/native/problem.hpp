// A model with its series, and the order in which its states follow each other.
#pragma once

#include <numeric>

#include "matrix.hpp"

namespace dglasso {

// With n states, p lags and nu inputs.
struct Problem {
  View y, u;              // (K, ny) with NaN in the gaps, and (K, nu)
  const double* starts;   // (K), or null for one recording
  const double* weights;  // (K), each 1 / s_k^2, or null if all are one
  View AB, P;             // (n, p n + nu) and (n, n)
  View H;                 // (ny, n), or with no rows for the identity
  const double* R;        // (ny)
  View mu0, Sigma0;       // (1, n) and (n, n)

  Index states() const { return P.rows; }
  Index lags() const { return (AB.cols - u.cols) / P.rows; }
  View A() const { return AB.block(0, 0, P.rows, AB.cols - u.cols); }
  View B() const { return AB.block(0, AB.cols - u.cols, P.rows, u.cols); }
  bool is_direct() const { return H.rows == 0; }
  bool is_start(Index k) const { return k == 0 || (starts && starts[k] != 0); }
  double weight(Index k) const { return weights ? weights[k] : 1; }

  // Whether `count` rows from `one` on have the gaps and the scales of those from `other` on.
  bool alike(Index one, Index other, Index count = 1) const {
    if (weights && !std::equal(weights + one, weights + one + count, weights + other)) return false;
    const double *a = y.row(one), *b = y.row(other);
    const Index entries = count * y.cols;
    Mask same = Lanes{} == Lanes{};
    for (Index j = 0; j < entries && entries >= LANES; j += LANES) {
      const Index at = std::min(j, entries - LANES);
      same &= (load(a + at) == load(a + at)) == (load(b + at) == load(b + at));
    }
    for (Index j = 0; j < entries && entries < LANES; ++j)
      if (std::isnan(a[j]) != std::isnan(b[j])) return false;
    return all(same);
  }
};

struct Recording {
  Index first, rows;  // in y
  Index place;        // of the first of the p states before it, on the timeline
  Index copies;       // in the last of a run of recordings that are alike, their number; else zero
};

// All the states in a row: before each recording stand the p that its prior describes.
struct Timeline {
  static constexpr Index PRIOR = -1;
  std::vector<Recording> recordings;
  std::vector<Index> rows;      // of y, or PRIOR
  std::vector<char> like_next;  // whether a state has the gaps and the scale of the next one
  Index changes = 0;   // the states that have not, in recordings that are unlike the next one
  Index distinct = 0;  // the states in recordings that are unlike the next one

  explicit Timeline(const Problem& problem) {
    rows.reserve(problem.y.rows + problem.lags());
    for (Index k = 0; k < problem.y.rows; ++k) {
      if (problem.is_start(k)) {
        recordings.push_back({k, 0, size(), 1});
        rows.insert(rows.end(), problem.lags(), PRIOR);
      }
      rows.push_back(k), ++recordings.back().rows;
    }
    for (size_t r = 1; r < recordings.size(); ++r) {
      Recording &before = recordings[r - 1], &now = recordings[r];
      if (before.rows == now.rows && problem.alike(before.first, now.first, now.rows))
        now.copies += std::exchange(before.copies, 0);
    }
    like_next.resize(size() + LANES);
    for (const Recording& each : recordings) {
      char* flags = like_next.data() + each.place + problem.lags();
      for (Index k = 0; k + 1 < each.rows; k += 32) {
        const Index first = each.first + k, count = std::min<Index>(32, each.rows - 1 - k);
        const bool all_alike = problem.alike(first, first + 1, count);
        for (Index r = 0; r < count; ++r)
          flags[k + r] = all_alike || problem.alike(first + r, first + r + 1);
      }
      if (!each.copies) continue;
      distinct += each.rows + problem.lags();
      // Clang 14 crashes on a std::count of bytes when it compiles for AVX-512.
      changes += each.rows - std::accumulate(flags, flags + each.rows, Index{0});
    }
  }

  Index size() const { return rows.size(); }
  Index row(Index place) const { return place < size() ? rows[place] : PRIOR; }
};

// The entries of the window z_k = [x_{k-1}, .., x_{k-p}] that the dynamics read now or will read
// later. The covariances of the others are left out, which saves most of the work when a model has
// many lags and uses few.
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

}  // namespace dglasso
