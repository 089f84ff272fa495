// The posterior of one recording whose observations are exact. Only its gaps and the p states
// before it are then unknown, and their precision is banded.
//
// The states stand newest first, and are eliminated in that order, as in chain.hpp. The covariances
// within the band follow from the factor alone (Takahashi, Fagan and Chen, 1973).
#pragma once

#include "chain.hpp"

namespace dglasso {

class Unknowns {
 public:
  std::vector<Index> places;  // of each unknown among the states; the first window's are last
  std::vector<Index> begins;  // the first unknown in each state, and then their number
  Covariances sums;

  // G is what one row adds to the precision of [x_k, z_k].
  Unknowns(View G, View prior_precision, View y)
      : sums(y.cols, prior_precision.rows), n(y.cols), span(G.rows / n), rows(y.rows) {
    for (Index r = 0; r < rows + span - 1; ++r) {
      begins.push_back(places.size());
      for (Index i = 0; i < n; ++i)
        if (r >= rows || std::isnan(y(rows - 1 - r, i))) places.push_back(r * n + i);
    }
    begins.push_back(places.size());
    for (Index a = 0; a < size(); ++a) offsets.push_back(offsets.back() + width(a) + LANES);

    factor.assign(offsets.back(), 0);
    each_pair(factor, [&](double& entry, Index i, Index j) { entry += G(i, j); });
    for (Index m = prior_precision.rows, i = 0; i < m; ++i)
      for (Index j = i; j < m; ++j) row(factor, size() - m + i)[j - i] += prior_precision(i, j);
    factorise();
    sum_covariances();
  }

  Index size() const { return places.size(); }

  // Replaces b, which has LANES zeros to spare, by the means inv(precision) b.
  void solve(double* b) {
    for (Index a = 0; a < size(); ++a) add_row(b + a + 1, -b[a], row(factor, a) + 1, width(a) - 1);
    for (Index a = size() - 1; a >= 0; --a)
      b[a] = b[a] / *row(factor, a) - dot(row(factor, a) + 1, b + a + 1, width(a) - 1);
  }

 private:
  // The upper band: row a starts on the diagonal, and LANES zeros follow it.
  using Band = std::vector<double>;
  const Index n, span, rows;
  std::vector<Index> offsets{0};
  Band factor;  // D on the diagonal, and the rest of the unit upper U, of U' D U

  Index width(Index a) const { return begins[std::min(places[a] / n, rows - 1) + span] - a; }
  double* row(Band& band, Index a) const { return band.data() + offsets[a]; }

  // Calls visit(entry, i, j) for each row's pairs of unknowns, at i <= j in its [x_k, z_k].
  template <class Visit>
  void each_pair(Band& band, Visit visit) const {
    for (Index r = 0; r < rows; ++r)
      for (Index a = begins[r], end = begins[r + span]; a < end; ++a) {
        double* entries = row(band, a);
        for (Index b = a; b < end; ++b) visit(entries[b - a], places[a] - r * n, places[b] - r * n);
      }
  }

  void factorise() {
    for (Index a = 0; a < size(); ++a) {
      double* own = row(factor, a);
      if (!(own[0] > 0)) own[0] = NOT_A_NUMBER;
      sums.log_det += std::log(own[0]);
      const double inverse = 1 / own[0];
      const Index count = width(a);
      for (Index c = 1; c < count; ++c)
        add_row(row(factor, a + c), -own[c] * inverse, own + c, count - c);
      for (Index c = 1; c < count; ++c) own[c] *= inverse;
    }
  }

  void sum_covariances() {
    Band covariances(factor.size());
    for (Index a = size() - 1; a >= 0; --a) {
      double *own = row(covariances, a), *slopes = row(factor, a);
      const Index count = width(a);
      for (Index c = 1; c < count; ++c) {
        // Starting in the zeros before a row keeps the stores in step, which is much faster.
        const Index first = c - (c - 1) % LANES;
        add_row(own + first, -slopes[c], row(covariances, a + c) + first - c, count - first);
      }
      for (Index c = 1; c < count; ++c)
        own[c] -= dot(slopes + c + 1, row(covariances, a + c) + 1, count - c - 1);
      std::fill_n(own + count, LANES, 0);
      own[0] = 1 / slopes[0] - dot(slopes + 1, own + 1, count - 1);
    }
    Matrix joint(span * n, span * n);
    each_pair(covariances, [&](double& entry, Index i, Index j) { joint(j, i) += entry; });
    mirror_lower(joint);
    copy(sums.later, joint.block(0, 0, n, n));
    copy(sums.cross, joint.block(0, n, n, joint.rows - n));
    copy(sums.earlier, joint.block(n, n, joint.rows - n, joint.rows - n));
  }
};

}  // namespace dglasso
