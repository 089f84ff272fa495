// Row-major matrices, and the two routines that the kernels spend their time in.
//
// Rows are padded to whole vectors, so that no loop has a remainder. What the padding holds never
// reaches an entry, since a product reads its left factor one entry at a time.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>
#include <vector>

#include "lanes.hpp"

namespace dglasso {

template <class T = double>
inline Index padded(Index count) {
  return (count + PER_VECTOR<T> - 1) / PER_VECTOR<T> * PER_VECTOR<T>;
}

template <class T>
struct Left;

// Entries that something else owns.
template <class T>
struct ViewOf {
  using Entry = T;
  using Factor = Left<T>;
  T* data = nullptr;
  Index rows = 0, cols = 0, stride = 0;

  T* row(Index i) const { return data + i * stride; }
  T& operator()(Index i, Index j) const { return data[i * stride + j]; }
  ViewOf block(Index i, Index j, Index height, Index width) const {
    return {row(i) + j, height, width, stride};
  }
  ViewOf band(Index i, Index height) const { return block(i, 0, height, cols); }
};
using View = ViewOf<double>;

// The left factor of a product, which needs no padding and may be transposed.
template <class T>
struct Left {
  const T* data;
  Index depth, down, across;
  Left(ViewOf<T> M) : data(M.data), depth(M.cols), down(M.stride), across(1) {}
  Left(const T* first, Index count, Index next_row, Index next_col)
      : data(first), depth(count), down(next_row), across(next_col) {}
};

template <class T>
inline Left<T> transposed(ViewOf<T> M) {
  return {M.data, M.rows, 1, M.stride};
}

// A padded matrix that starts as zeros, aligned to its vectors. One spare vector lets a block be
// read past its last row.
template <class T>
struct MatrixOf : ViewOf<T> {
  std::vector<double> entries;  // aligned by hand, since an aligned allocation is much slower
  MatrixOf(Index height, Index width)
      : entries(height * padded<T>(width) * PROBLEMS<T> + 2 * LANES) {
    const auto address = reinterpret_cast<std::uintptr_t>(entries.data());
    T* first = reinterpret_cast<T*>(entries.data() + -address % sizeof(Lanes) / 8);
    ViewOf<T>::operator=({first, height, width, padded<T>(width)});
  }
  MatrixOf(MatrixOf&&) = default;
  MatrixOf& operator=(MatrixOf&&) = default;
};
using Matrix = MatrixOf<double>;

// Calls `visit(i, j)` for every entry of M.
template <class T, class Visit>
inline void each(ViewOf<T> M, Visit visit) {
  for (Index i = 0; i < M.rows; ++i)
    for (Index j = 0; j < M.cols; ++j) visit(i, j);
}

template <class T>
inline void copy(ViewOf<T> to, ViewOf<T> from) {
  each(from, [&](Index i, Index j) { to(i, j) = from(i, j); });
}

// As copy, by whole vectors: it reads and writes up to LANES - 1 entries past each row.
template <class T>
inline void copy_padded(ViewOf<T> to, ViewOf<T> from) {
  if (from.rows > 1 && to.stride == from.stride && from.stride == padded<T>(from.cols))
    return void(std::memcpy(to.data, from.data, from.rows * from.stride * sizeof(T)));
  for (Index i = 0; i < from.rows; ++i)
    for (Index j = 0; j < from.cols; j += PER_VECTOR<T>)
      store(to.row(i) + j, load(from.row(i) + j));
}

template <class T>
inline void transpose(ViewOf<T> to, ViewOf<T> from) {
  each(from, [&](Index i, Index j) { to(j, i) = from(i, j); });
}

// A matrix that holds `from` for each of its problems.
template <class T = double>
inline MatrixOf<T> copy_of(View from) {
  MatrixOf<T> to(from.rows, from.cols);
  each(from, [&](Index i, Index j) { to(i, j) = from(i, j) - T{}; });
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

// Copies the lower triangle to the upper, but for the diagonal blocks of size `block`.
template <class T>
inline void mirror_lower(ViewOf<T> M, Index block = 1) {
  for (Index first = block; first < M.rows; first += block)
    for (Index i = first; i < std::min(first + block, M.rows); ++i)
      for (Index j = 0; j < first; ++j) M(j, i) = M(i, j);
}

inline double dot(View A, View B) {
  double sum = 0;
  each(A, [&](Index i, Index j) { sum += A(i, j) * B(i, j); });
  return sum;
}

// Over `count` entries and their padding, which must be zero in one of the two.
inline double dot(const double* one, const double* other, Index count) {
  Lanes sums{};
  for (Index j = 0; j < count; j += LANES) sums += load(one + j) * load(other + j);
  return total(sums);
}

// to += factor * from, over `count` entries and their padding.
template <class T>
inline void add_row(T* to, typename ViewOf<T>::Entry factor, const T* from, Index count) {
  for (Index j = 0; j < count; j += PER_VECTOR<T>)
    store(to + j, load(to + j) + factor * load(from + j));
}

// to = base + factor * from, for three whole matrices of one shape.
template <class T>
inline void sum(ViewOf<T> to, ViewOf<T> base, typename ViewOf<T>::Entry factor, ViewOf<T> from) {
  const Index count = to.rows * to.stride;
  UNROLLED for (Index j = 0; j < count; j += PER_VECTOR<T>)
      store(to.data + j, load(base.data + j) + factor * load(from.data + j));
}

template <class T>
inline void add(ViewOf<T> to, typename ViewOf<T>::Entry factor, ViewOf<T> from) {
  sum(to, to, factor, from);
}

// Whether two symmetric matrices differ by no more than a few roundings of their diagonals.
constexpr double ROUNDINGS = 1e-14;
template <class T>
inline bool settled(ViewOf<T> now, ViewOf<T> before) {
  for (Index i = 0; i < now.rows; ++i) {
    auto close = T{} == T{};
    for (Index j = 0; j <= i; ++j) {
      const T change = (now(i, j) - before(i, j)) * (1 / ROUNDINGS);
      close &= change * change <= absolute(now(i, i) * now(j, j));
    }
    if (!all(close)) return false;
  }
  return true;
}

enum Mode { SET, ADD, SUBTRACT };

// The part of a product that fits in the registers: Rows rows and Vectors vectors from (i, j).
template <Mode mode, int Rows, int Vectors, class T>
[[gnu::always_inline]] inline void tile(ViewOf<T> C, Left<T> A, ViewOf<T> B, Index i, Index j) {
  Lanes sums[Rows * Vectors];
  UNROLLED for (Lanes& sum : sums) sum = Lanes{};
  const T *a = A.data + i * A.down, *b = B.data + j;
  for (Index k = 0; k < A.depth; ++k, a += A.across, b += B.stride) {
    UNROLLED for (int at = 0; at < Rows * Vectors; ++at) {
      sums[at] += a[at / Vectors * A.down] * load(b + at % Vectors * PER_VECTOR<T>);
    }
  }
  UNROLLED for (int at = 0; at < Rows * Vectors; ++at) {
    T* out = C.row(i + at / Vectors) + j + at % Vectors * PER_VECTOR<T>;
    store(out, mode == SET ? sums[at] : mode == ADD ? load(out) + sums[at] : load(out) - sums[at]);
  }
}

template <Mode mode, int Vectors, class T>
inline void strip(ViewOf<T> C, Left<T> A, ViewOf<T> B, Index j) {
  Index i = 0;
  for (; i + 4 <= C.rows && (C.rows - i > 9 || (C.rows - i) % 3 == 1 || C.rows - i == 8); i += 4)
    tile<mode, 4, Vectors>(C, A, B, i, j);
  for (; i + 3 <= C.rows; i += 3) tile<mode, 3, Vectors>(C, A, B, i, j);
  if (C.rows - i == 2) tile<mode, 2, Vectors>(C, A, B, i, j);
  if (C.rows - i == 1) tile<mode, 1, Vectors>(C, A, B, i, j);
}

// C = A B, C += A B or C -= A B. It writes the padding of C, from that of B.
template <Mode mode = SET, class T>
inline void multiply(ViewOf<T> C, typename ViewOf<T>::Factor A, ViewOf<T> B) {
  constexpr Index WIDTH = PER_VECTOR<T>;
  Index j = 0;
  for (; j + 2 * WIDTH < C.cols; j += 3 * WIDTH) strip<mode, 3>(C, A, B, j);
  if (j + WIDTH < C.cols)
    strip<mode, 2>(C, A, B, j);
  else if (j < C.cols)
    strip<mode, 1>(C, A, B, j);
}

inline Matrix product(View A, View B) {
  Matrix C(A.rows, B.cols);
  multiply(C, A, B);
  return C;
}

// c = a B for Vectors vectors of one row. Each row of a recursion waits for the last, so the even
// and the odd terms are summed apart, which halves that wait.
template <Mode mode, int Vectors, class T>
[[gnu::always_inline]] inline void row_tile(T* c, const T* a, const T* b, Index depth,
                                            Index stride) {
  Lanes even[Vectors] = {}, odd[Vectors] = {};
  Index k = 0;
  for (; k + 1 < depth; k += 2, b += 2 * stride) {
    UNROLLED for (int at = 0; at < Vectors; ++at) {
      even[at] += a[k] * load(b + at * PER_VECTOR<T>);
      odd[at] += a[k + 1] * load(b + stride + at * PER_VECTOR<T>);
    }
  }
  UNROLLED for (int at = 0; at < Vectors; ++at) {
    if (k < depth) odd[at] += a[k] * load(b + at * PER_VECTOR<T>);
    T* out = c + at * PER_VECTOR<T>;
    const Lanes sum = even[at] + odd[at];
    store(out, mode == SET ? sum : mode == ADD ? load(out) + sum : load(out) - sum);
  }
}

// The product for one row, where the call itself would otherwise cost as much as the work.
template <Mode mode, class T>
[[gnu::always_inline]] inline void multiply_row(T* c, const T* a, ViewOf<T> B) {
  constexpr Index WIDTH = PER_VECTOR<T>;
  Index j = 0;
  for (; j + 2 * WIDTH < B.cols; j += 3 * WIDTH)
    row_tile<mode, 3>(c + j, a, B.data + j, B.rows, B.stride);
  if (j + WIDTH < B.cols)
    row_tile<mode, 2>(c + j, a, B.data + j, B.rows, B.stride);
  else if (j < B.cols)
    row_tile<mode, 1>(c + j, a, B.data + j, B.rows, B.stride);
}

// The product for one column.
template <Mode mode>
inline void multiply_column(Lanes* c, ViewOf<Lanes> A, Lanes* b) {
  strip<mode, 1>(ViewOf<Lanes>{c, A.rows, 1, 1}, Left<Lanes>(A), ViewOf<Lanes>{b, A.cols, 1, 1}, 0);
}

// The lower triangle of a product, and a little of the rest.
template <Mode mode, class T>
inline void multiply_lower(ViewOf<T> C, typename ViewOf<T>::Factor A, ViewOf<T> B) {
  for (Index j = 0; j < C.cols; j += 3 * PER_VECTOR<T>) {
    const Index height = C.rows - j, width = std::min(3 * PER_VECTOR<T>, C.cols - j);
    multiply<mode>(C.block(j, j, height, width), {A.data + j * A.down, A.depth, A.down, A.across},
                   B.block(0, j, B.rows, width));
  }
}

// C = A' B for lower triangular A and B, where C is known to be symmetric.
template <class T>
inline void multiply_triangular(ViewOf<T> C, ViewOf<T> A, ViewOf<T> B) {
  for (Index j = 0; j < C.cols; j += 3 * PER_VECTOR<T>) {
    const Index rest = C.rows - j, width = std::min(3 * PER_VECTOR<T>, rest);
    multiply(C.block(j, j, rest, width), transposed(A.block(j, j, rest, rest)),
             B.block(j, j, rest, width));
  }
  mirror_lower(C, 3 * PER_VECTOR<T>);
}

// Inverts positive definite matrices as W' inv(D) W, from T = inv(W) D inv(W)' with a unit lower
// triangular W. That is Cholesky's factorisation without its roots, and as stable.
template <class T>
class InverterOf;

template <>
class InverterOf<double> {
 public:
  explicit InverterOf(Index n) : W(n, n), scaled(n, n), masks(2, 2 * padded(n)), factors(1, n) {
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
      copy_padded(factors, W.block(j, 0, 1, j));
      for (Index i = j + 1; i < n; ++i) factors(0, i) = W(i, j);
      for (Index k = 0; k < n; k += LANES) {
        const Lanes up_to_j = load(masks.row(0) + n - j + k), at_j = load(masks.row(1) + n - j + k);
        const Lanes others = 1 - at_j, row = load(factors.data + k) * others + at_j;
        const Lanes multiple = row * inverse;
        store(W.row(j) + k, row * up_to_j);
        store(scaled.row(j) + k, multiple * up_to_j);
        const Index first = std::max(j + 1, k);  // the upper triangle is never read
        double* below = W.row(first) + k;
        for (Index i = first; i < n; ++i, below += stride)
          store(below, load(below) * others - factors(0, i) * multiple);
      }
      pivots *= pivot;
      if (!(pivots > 1e-100 && pivots < 1e100)) log_det += std::log(pivots), pivots = 1;
    }
    multiply_triangular(S, W, scaled);
    return log_det + std::log(pivots);
  }

  // An entry of D, for the last matrix.
  double pivot(Index j) const { return 1 / scaled(j, j); }

  Matrix W;

 private:
  Matrix scaled, masks;  // read from an offset, the rows of masks pick the columns up to j, and j
  Matrix factors;        // the row of the pivot
};

using Inverter = InverterOf<double>;

// The same with a matrix in each lane. Only the lower triangle of `W` is read.
template <>
class InverterOf<Lanes> {
 public:
  explicit InverterOf(Index n) : W(n, n), scaled(n, n) {}

  Lanes in_place(ViewOf<Lanes> S) {
    const Index n = W.rows;
    Lanes log_det{}, pivots = 1 - Lanes{};
    for (Index j = 0; j < n; ++j) {
      Lanes* own = W.row(j);
      const Lanes pivot = own[j] > 0 ? own[j] : NOT_A_NUMBER - Lanes{}, inverse = 1 / pivot;
      own[j] = 1 - Lanes{};
      for (Index k = 0; k <= j; ++k) scaled(j, k) = own[k] * inverse;
      for (Index i = j + 1; i < n; ++i) {
        own[i] = std::exchange(W(i, j), Lanes{});
        add_row(W.row(i), -own[i] * inverse, own, i + 1);
      }
      for (Index i = j + 1; i < n; ++i) own[i] = Lanes{};
      pivots *= pivot;
      if (j + 1 < n && all((pivots > 1e-100) & (pivots < 1e100))) continue;
      log_det += gather<Lanes>([&](Index which) { return std::log(pivots[which]); });
      pivots = 1 - Lanes{};
    }
    multiply_triangular(S, W, scaled);
    return log_det;
  }

  MatrixOf<Lanes> W;

 private:
  MatrixOf<Lanes> scaled;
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
