// The processor's vector of doubles, whose entries are its lanes.
//
// Code that is generic in T works on one problem if T is double, and on one in each lane if T is
// Lanes. The first fills a vector with a stretch of a row, the second with one entry of each
// problem.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstring>
#include <limits>

namespace dglasso {

using Index = std::ptrdiff_t;
constexpr Index LANES = DGLASSO_LANES;
constexpr double NOT_A_NUMBER = std::numeric_limits<double>::quiet_NaN();
typedef double Lanes __attribute__((vector_size(8 * LANES)));
using Mask = decltype(Lanes{} == Lanes{});
#define UNROLLED _Pragma("GCC unroll 12")

template <class T>
constexpr Index PROBLEMS = sizeof(T) / sizeof(double);
template <class T>
constexpr Index PER_VECTOR = LANES / PROBLEMS<T>;

// A copy needs no alignment, and compiles to one instruction.
inline Lanes load(const double* from) {
  Lanes values;
  std::memcpy(&values, from, sizeof values);
  return values;
}
inline void store(double* to, Lanes values) { std::memcpy(to, &values, sizeof values); }
inline Lanes load(const Lanes* from) { return *from; }
inline void store(Lanes* to, Lanes values) { *to = values; }

inline double lane(double value, Index) { return value; }
inline double lane(const Lanes& values, Index which) { return values[which]; }

// The T that holds entry(which) for each of its problems.
template <class T, class Entry>
inline T gather(Entry entry) {
  if constexpr (PROBLEMS<T> == 1) {
    return entry(0);
  } else {
    T values{};
    UNROLLED for (Index which = 0; which < LANES; ++which) values[which] = entry(which);
    return values;
  }
}

inline double total(double value) { return value; }
inline double total(Lanes values) {
  double sum = 0;
  UNROLLED for (Index which = 0; which < LANES; ++which) sum += values[which];
  return sum;
}

inline bool all(bool holds) { return holds; }
inline bool all(Mask holds) {
  Index every = -1;
  UNROLLED for (Index which = 0; which < LANES; ++which) every &= holds[which];
  return every;
}

template <class T>
inline T absolute(T value) {
  return value < 0 ? -value : value;
}

// `value` where `y` was seen, and zero in its gaps.
template <class T>
inline T if_seen(T y, T value) {
  return y == y ? value : T{};
}

}  // namespace dglasso
