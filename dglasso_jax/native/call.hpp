// From XLA's buffers to a kernel: shapes are checked, values become doubles, and a batch is shared
// among threads. The kernels always work in double precision, whatever type they are handed.
#pragma once

#include <atomic>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <thread>

#include "matrix.hpp"
#include "xla/ffi/api/ffi.h"

namespace dglasso {

namespace ffi = xla::ffi;

// One member of a batch. A vector is a matrix of one row, and further axes are folded into rows.
struct Call {
  std::vector<View> in, out;
  double scalar(int position) const { return *in[position].data; }
};

// Each shape has a letter for each axis, and axes of one letter must agree.
struct Kernel {
  std::vector<std::string> inputs, outputs;
  void (*run)(const Call&);
};

inline void require(bool holds, const char* otherwise) {
  if (!holds) throw std::invalid_argument(otherwise);
}

// Calls `use` with a pointer to the entries of `buffer`, in their own type.
template <class Use>
void with_entries(const ffi::AnyBuffer& buffer, Use use) {
  switch (buffer.element_type()) {
    case ffi::F64:
      return use(static_cast<double*>(buffer.untyped_data()));
    case ffi::F32:
      return use(static_cast<float*>(buffer.untyped_data()));
    case ffi::S32:
      return use(static_cast<std::int32_t*>(buffer.untyped_data()));
    case ffi::PRED:
      return use(static_cast<bool*>(buffer.untyped_data()));
    default:
      require(false, "an array is not of float64, float32, int32 or bool");
  }
}

class Batch {
 public:
  Batch(const Kernel& called, std::vector<ffi::AnyBuffer> given)
      : kernel(called), buffers(std::move(given)) {
    const size_t inputs = kernel.inputs.size();
    require(buffers.size() == inputs + kernel.outputs.size(), "the number of arrays is wrong");
    const Index leading = Index(buffers[0].dimensions().size()) - Index(kernel.inputs[0].size());
    require(leading >= 0, "an array has too few axes");
    for (Index axis = 0; axis < leading; ++axis) members *= buffers[0].dimensions()[axis];
    std::vector<Index> lengths(128, -1);
    for (size_t b = 0; b < buffers.size(); ++b) {
      const std::string& letters = b < inputs ? kernel.inputs[b] : kernel.outputs[b - inputs];
      const auto axes = buffers[b].dimensions();
      require(axes.size() == leading + letters.size(), "an array has the wrong number of axes");
      View shape{nullptr, 1, 1, 1};
      for (Index axis = 0; axis < Index(axes.size()); ++axis) {
        Index expected =
            axis < leading ? buffers[0].dimensions()[axis] : lengths[letters[axis - leading]];
        require(expected < 0 || expected == axes[axis], "the shapes of the arrays do not agree");
        if (axis < leading) continue;
        shape.rows *= shape.cols;
        lengths[letters[axis - leading]] = shape.cols = shape.stride = axes[axis];
      }
      shapes.push_back(shape);
    }
  }

  // The threads are this call's own. Waiting for XLA's pool from inside it can deadlock.
  void run() {
    std::vector<std::thread> helpers;
    const Index wanted = members < 2 ? 0
                                     : std::min<Index>(members / MEMBERS_PER_THREAD,
                                                       std::thread::hardware_concurrency());
    try {
      for (Index count = 1; count < wanted; ++count) helpers.emplace_back([this] { work(); });
    } catch (const std::exception&) {  // the threads that did start share the work
    }
    work();
    for (std::thread& helper : helpers) helper.join();
    if (failed) std::rethrow_exception(failure);
  }

 private:
  static constexpr Index MEMBERS_PER_THREAD = 2;

  const Kernel& kernel;
  std::vector<ffi::AnyBuffer> buffers;
  std::vector<View> shapes;
  Index members = 1;
  std::atomic<Index> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr failure;

  void work() {
    try {
      for (Index member; !failed && (member = next++) < members;) run_member(member);
    } catch (...) {
      if (!failed.exchange(true)) failure = std::current_exception();
    }
  }

  void run_member(Index member) {
    const size_t inputs = kernel.inputs.size();
    std::vector<std::vector<double>> converted(buffers.size());
    Call call;
    for (size_t b = 0; b < buffers.size(); ++b) {
      View view = shapes[b];
      const Index size = view.rows * view.cols;
      with_entries(buffers[b], [&](auto* entries) {
        if constexpr (std::is_same_v<decltype(entries), double*>) {
          view.data = entries + member * size;
        } else {
          converted[b].resize(size);
          if (b < inputs) std::copy_n(entries + member * size, size, converted[b].begin());
          view.data = converted[b].data();
        }
      });
      (b < inputs ? call.in : call.out).push_back(view);
    }
    kernel.run(call);
    for (size_t b = inputs; b < buffers.size(); ++b)
      with_entries(buffers[b], [&](auto* entries) {
        std::copy(converted[b].begin(), converted[b].end(), entries + member * converted[b].size());
      });
  }
};

inline ffi::Error dispatch(const Kernel& kernel, ffi::RemainingArgs args, ffi::RemainingRets rets) {
  try {
    std::vector<ffi::AnyBuffer> buffers;
    require(args.size() == kernel.inputs.size(), "the number of arrays is wrong");
    for (size_t i = 0; i < args.size(); ++i) buffers.push_back(args.get<ffi::AnyBuffer>(i).value());
    for (size_t i = 0; i < rets.size(); ++i)
      buffers.push_back(*rets.get<ffi::AnyBuffer>(i).value());
    Batch(kernel, std::move(buffers)).run();
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(std::string("dglasso kernel: ") + error.what());
  } catch (const std::exception& error) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted,
                      std::string("dglasso kernel: ") + error.what());
  }
}

}  // namespace dglasso
