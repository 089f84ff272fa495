// Row-major matrices of doubles, and the two routines that the kernels spend their time in.
//
// Rows are padded to whole vectors, so that no loop has a remainder. What the padding holds never
// reaches an entry, since a product reads its left factor one entry at a time.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

namespace dglasso {

using Index = std::ptrdiff_t;
constexpr Index LANES = DGLASSO_LANES;
constexpr double NOT_A_NUMBER = std::numeric_limits<double>::quiet_NaN();
typedef double Lanes __attribute__((vector_size(8 * LANES)));
#define UNROLLED _Pragma("GCC unroll 12")

// A copy needs no alignment, and compiles to one instruction.
inline Lanes load(const double* from) {
  Lanes values;
  std::memcpy(&values, from, sizeof values);
  return values;
}
inline void store(double* to, Lanes values) { std::memcpy(to, &values, sizeof values); }
inline Index padded(Index count) { return (count + LANES - 1) / LANES * LANES; }

// Entries that something else owns.
struct View {
  double* data = nullptr;
  Index rows = 0, cols = 0, stride = 0;

  double* row(Index i) const { return data + i * stride; }
  double& operator()(Index i, Index j) const { return data[i * stride + j]; }
  View block(Index i, Index j, Index height, Index width) const {
    return {row(i) + j, height, width, stride};
  }
  View band(Index i, Index height) const { return block(i, 0, height, cols); }
};

// The left factor of a product, which needs no padding and may be transposed.
struct Left {
  const double* data;
  Index depth, down, across;
  Left(View M) : data(M.data), depth(M.cols), down(M.stride), across(1) {}
  Left(const double* first, Index count, Index next_row, Index next_col)
      : data(first), depth(count), down(next_row), across(next_col) {}
};
inline Left transposed(View M) { return {M.data, M.rows, 1, M.stride}; }

// A padded matrix that starts as zeros, aligned to its vectors. One spare vector lets a block be
// read past its last row.
struct Matrix : View {
  std::vector<double> entries;  // aligned by hand, since an aligned allocation is much slower
  Matrix(Index height, Index width) : entries(height * padded(width) + 2 * LANES) {
    const auto address = reinterpret_cast<std::uintptr_t>(entries.data());
    View::operator=({entries.data() + -address % sizeof(Lanes) / 8, height, width, padded(width)});
  }
  Matrix(Matrix&&) = default;
  Matrix& operator=(Matrix&&) = default;
};

// Calls `visit(i, j)` for every entry of M.
template <class Visit>
inline void each(View M, Visit visit) {
  for (Index i = 0; i < M.rows; ++i)
    for (Index j = 0; j < M.cols; ++j) visit(i, j);
}

inline void copy(View to, View from) {
  each(from, [&](Index i, Index j) { to(i, j) = from(i, j); });
}

// As copy, by whole vectors: it reads and writes up to LANES - 1 entries past each row.
inline void copy_padded(View to, View from) {
  for (Index j = 0; j < from.cols; j += LANES)
    for (Index i = 0; i < from.rows; ++i) store(to.row(i) + j, load(from.row(i) + j));
}

inline void transpose(View to, View from) {
  each(from, [&](Index i, Index j) { to(j, i) = from(i, j); });
}

inline Matrix copy_of(View from) {
  Matrix to(from.rows, from.cols);
  copy(to, from);
  return to;
}

inline Matrix transpose_of(View from) {
  Matrix to(from.cols, from.rows);
  transpose(to, from);
  return to;
}

inline void symmetrize(View M) {
  for (Index i = 1; i < M.rows; ++i)
    for (Index j = 0; j < i; ++j) M(i, j) = M(j, i) = 0.5 * (M(i, j) + M(j, i));
}

inline double dot(View A, View B) {
  double sum = 0;
  each(A, [&](Index i, Index j) { sum += A(i, j) * B(i, j); });
  return sum;
}

// Over `count` entries and their padding, which must be zero in one of the two.
inline double dot(double* one, double* other, Index count) {
  Lanes sums{};
  for (Index j = 0; j < count; j += LANES) sums += load(one + j) * load(other + j);
  double sum = 0;
  UNROLLED for (Index lane = 0; lane < LANES; ++lane) sum += sums[lane];
  return sum;
}

// to += factor * from, over `count` entries and their padding.
inline void add_row(double* to, double factor, double* from, Index count) {
  for (Index j = 0; j < count; j += LANES) store(to + j, load(to + j) + factor * load(from + j));
}

// to += factor * from, for two whole matrices of one shape.
inline void add(View to, double factor, View from) {
  add_row(to.data, factor, from.data, to.rows * to.stride);
}

enum Mode { SET, ADD, SUBTRACT };

// The part of a product that fits in the registers: Rows rows and Vectors vectors from (i, j).
template <Mode mode, int Rows, int Vectors>
[[gnu::always_inline]] inline void tile(View C, Left A, View B, Index i, Index j) {
  Lanes sums[Rows * Vectors];
  UNROLLED for (Lanes& sum : sums) sum = Lanes{};
  const double* a = A.data + i * A.down;
  double* b = B.data + j;
  for (Index k = 0; k < A.depth; ++k, a += A.across, b += B.stride) {
    UNROLLED for (int at = 0; at < Rows * Vectors; ++at) {
      sums[at] += a[at / Vectors * A.down] * load(b + at % Vectors * LANES);
    }
  }
  UNROLLED for (int at = 0; at < Rows * Vectors; ++at) {
    double* out = C.row(i + at / Vectors) + j + at % Vectors * LANES;
    store(out, mode == SET ? sums[at] : mode == ADD ? load(out) + sums[at] : load(out) - sums[at]);
  }
}

template <Mode mode, int Vectors>
inline void strip(View C, Left A, View B, Index j) {
  Index i = 0;
  for (; i + 4 <= C.rows && C.rows - i != 5; i += 4) tile<mode, 4, Vectors>(C, A, B, i, j);
  if (C.rows - i >= 3) tile<mode, 3, Vectors>(C, A, B, i, j), i += 3;
  if (C.rows - i == 2) tile<mode, 2, Vectors>(C, A, B, i, j);
  if (C.rows - i == 1) tile<mode, 1, Vectors>(C, A, B, i, j);
}

// C = A B, C += A B or C -= A B. It writes the padding of C, from that of B.
template <Mode mode = SET>
inline void multiply(View C, Left A, View B) {
  Index j = 0;
  for (; j + 2 * LANES < C.cols; j += 3 * LANES) strip<mode, 3>(C, A, B, j);
  if (j + LANES < C.cols)
    strip<mode, 2>(C, A, B, j);
  else if (j < C.cols)
    strip<mode, 1>(C, A, B, j);
}

inline Matrix product(View A, View B) {
  Matrix C(A.rows, B.cols);
  multiply(C, A, B);
  return C;
}

// The same for one row, where the call itself would otherwise cost as much as the work.
template <Mode mode>
[[gnu::always_inline]] inline void multiply_row(double* c, const double* a, View B) {
  const View C{c, 1, B.cols, 0};
  const Left A{a, B.rows, 0, 1};
  Index j = 0;
  for (; j + 2 * LANES < B.cols; j += 3 * LANES) tile<mode, 1, 3>(C, A, B, 0, j);
  if (j + LANES < B.cols)
    tile<mode, 1, 2>(C, A, B, 0, j);
  else if (j < B.cols)
    tile<mode, 1, 1>(C, A, B, 0, j);
}

// The lower triangle of a product, and a little of the rest.
template <Mode mode>
inline void multiply_lower(View C, View A_transposed, View B) {
  for (Index j = 0; j < C.cols; j += 3 * LANES) {
    const Index height = C.rows - j, width = std::min(3 * LANES, C.cols - j);
    multiply<mode>(C.block(j, j, height, width),
                   transposed(A_transposed.block(0, j, B.rows, height)),
                   B.block(0, j, B.rows, width));
  }
}

inline void mirror_lower(View M) {
  for (Index i = 1; i < M.rows; ++i)
    for (Index j = 0; j < i; ++j) M(j, i) = M(i, j);
}

// Inverts positive definite matrices as W' inv(D) W, from T = inv(W) D inv(W)' with a unit lower
// triangular W. That is Cholesky's factorisation without its roots, and as stable.
class Inverter {
 public:
  explicit Inverter(Index n) : W(n, n), scaled(n, n), masks(2, 2 * padded(n)), factors(n) {
    std::fill_n(masks.row(0), n + 1, 1.0);
    masks(1, n) = 1;
  }

  // Writes inv(T) to S and returns log det T; both are NaN if T is not positive definite.
  double operator()(View S, View T) {
    copy(W, T);
    return in_place(S);
  }

  // The same for the T that the caller has left in `W`.
  double in_place(View S) {
    const Index n = W.rows, stride = W.stride;
    double log_det = 0, pivots = 1;
    for (Index j = 0; j < n; ++j) {  // what is left of T is on the right, and W grows on the left
      const double pivot = W(j, j) > 0 ? W(j, j) : NOT_A_NUMBER, inverse = 1 / pivot;
      for (Index i = j + 1; i < n; ++i) factors[i] = W(i, j) * inverse;
      for (Index k = 0; k < n; k += LANES) {
        const Lanes up_to_j = load(masks.row(0) + n - j + k), at_j = load(masks.row(1) + n - j + k);
        const Lanes others = 1 - at_j, row = load(W.row(j) + k) * others + at_j;
        store(W.row(j) + k, row * up_to_j);
        store(scaled.row(j) + k, row * up_to_j * inverse);
        double* below = W.row(j + 1) + k;
        for (Index i = j + 1; i < n; ++i, below += stride)
          store(below, load(below) * others - factors[i] * row);
      }
      pivots *= pivot;
      if (!(pivots > 1e-100 && pivots < 1e100)) log_det += std::log(pivots), pivots = 1;
    }
    multiply(S, transposed(W), scaled);
    return log_det + std::log(pivots);
  }

  // An entry of D, for the last matrix.
  double pivot(Index j) const { return 1 / scaled(j, j); }

  Matrix W;

 private:
  Matrix scaled, masks;  // read from an offset, the rows of masks pick the columns up to j, and j
  std::vector<double> factors;
};

inline Matrix inverse_of(View T, double* log_det = nullptr) {
  Matrix S(T.rows, T.rows);
  const double found = Inverter(T.rows)(S, T);
  if (log_det) *log_det = found;
  symmetrize(S);
  return S;
}

// The inverse of a semidefinite T with a unit diagonal, plus the least ridge that it needs.
inline Matrix ridged_inverse_of(View T, double ridge) {
  Matrix ridged = copy_of(T);
  for (double log_det;; ridge *= 100) {
    for (Index i = 0; i < T.rows; ++i) ridged(i, i) = T(i, i) + ridge;
    Matrix S = inverse_of(ridged, &log_det);
    if (!std::isnan(log_det) || ridge > 1) return S;
  }
}

}  // namespace dglasso
