// The entry points. Each names the shapes of its arrays and calls one kernel.
#include "call.hpp"
#include "e_step.hpp"
#include "m_step.hpp"
#include "secants.hpp"
#include "subsets.hpp"

namespace dglasso {
namespace {

// y, u, starts (of length K or 0), the number of rows that count, AB, P, R, mu0, Sigma0, which
// regressors are wanted, epsilon.
const Kernel e_step{
    {"Kn", "Ku", "s", "", "nD", "nn", "n", "n", "nn", "D", ""},
    {"DD", "nD", "nn", "n", "DD", "nn", "n", "", "", ""},
    [](const Call& call) {
      const auto &in = call.in, &out = call.out;
      const Index n = in[0].cols, width = in[4].cols - in[1].cols, rows = call.scalar(3);
      require(n > 0 && width >= n && width % n == 0,
              "AB must hold whole lags, and then the inputs");
      require(in[2].cols == 0 || in[2].cols == in[0].rows, "starts must be empty or as long as y");
      require(rows > 0 && rows <= in[0].rows, "the rows that count must be among those of y");
      const Problem problem{in[0].band(0, rows),
                            in[1],
                            in[2].cols ? in[2].data : nullptr,
                            in[4],
                            in[5],
                            in[8],
                            in[6].data,
                            in[7].data,
                            in[9].data,
                            call.scalar(10)};
      EStep(problem).run({out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7].data,
                          out[8].data, out[9].data});
    }};

Majorant majorant(const Call& call) {
  return {call.in[0], call.in[1], call.in[2], call.in[3], call.in[4]};
}

// AB, P, Phi, Gamma, Pi, the weights on AB and on P, epsilon.
const Kernel measure{
    {"nD", "nn", "DD", "nD", "nn", "nD", "nn", ""}, {"nD", "nn", "", "", ""}, [](const Call& call) {
      const auto& out = call.out;
      require(call.scalar(7) > 0, "epsilon must be positive");
      stationarity(majorant(call), call.in[5], call.in[6], call.scalar(7),
                   {out[0], out[1], out[2].data, out[3].data, out[4].data});
    }};

// AB, P, Phi, Gamma, Pi, the weights, the tolerance, the limit on iterations.
const Kernel transition{
    {"nD", "nn", "DD", "nD", "nn", "nD", "", ""}, {"nD", "nn"}, [](const Call& call) {
      transition_step(majorant(call), call.in[5], call.scalar(6), call.scalar(7), call.out[0],
                      call.out[1]);
    }};

// P, Pi, the weights, the tolerance, the limit on iterations.
const Kernel precision{{"nn", "nn", "nn", "", ""}, {"nn"}, [](const Call& call) {
                         precision_step(call.in[0], call.in[1], call.in[2], call.scalar(3),
                                        call.scalar(4), call.out[0]);
                       }};

// The memory, its newest entry, whether to forget the rest, the MM step's end, the weights, the
// largest stretch. Returns the new memory, and the point beyond that end.
const Kernel secants{
    {"tms", "ts", "", "s", "s", ""}, {"tms", "s"}, [](const Call& call) {
      const View old = call.in[0], latest = call.in[1], memory = call.out[0];
      const Index slots = old.rows / 3;
      require(latest.rows == 3 && slots > 1, "the memory must hold three histories");
      for (Index row = 0; row < old.rows; ++row) {
        if (row % slots == slots - 1)
          std::copy_n(latest.row(row / slots), old.cols, memory.row(row));
        else if (call.scalar(2))
          std::fill_n(memory.row(row), old.cols, NOT_A_NUMBER);
        else
          std::copy_n(old.row(row + 1), old.cols, memory.row(row));
      }
      secant_step(memory, call.in[3].data, call.in[4].data, call.scalar(5), call.out[1].data);
    }};

// The correlations of the terms, those with the targets, prices, ridges, rows, the least pivot.
const Kernel subsets{
    {"DD", "nD", "lnD", "nD", "", ""}, {"lnD", "lnD", "lnD", "ln"}, [](const Call& call) {
      const auto &in = call.in, &out = call.out;
      for (Index i = 0, n = in[1].rows; i < n; ++i) {
        Stepwise search(in[0], in[1].row(i), in[3].row(i), call.scalar(4), call.scalar(5));
        for (Index at = i; at < in[2].rows; at += n) {
          search.descend(in[2].row(at));
          search.report(out[0].row(at), out[1].row(at), out[2].row(at), out[3].data + at);
        }
      }
    }};

}  // namespace
}  // namespace dglasso

#define DGLASSO_EXPORT(name)                                           \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                                       \
      dglasso_##name,                                                  \
      [](xla::ffi::RemainingArgs args, xla::ffi::RemainingRets rets) { \
        return dglasso::dispatch(dglasso::name, args, rets);           \
      },                                                               \
      xla::ffi::Ffi::Bind().RemainingArgs().RemainingRets())

#pragma GCC visibility push(default)

DGLASSO_EXPORT(e_step);
DGLASSO_EXPORT(measure);
DGLASSO_EXPORT(transition);
DGLASSO_EXPORT(precision);
DGLASSO_EXPORT(secants);
DGLASSO_EXPORT(subsets);

// How many doubles the widest vector of this processor holds. Ask the portable library.
extern "C" int dglasso_widest_lanes() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("fma")) return 8;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 4;
#endif
  return 2;
}

#pragma GCC visibility pop
