// One member of a batch, as a kernel sees it: its buffers, taken in order by name, type and shape.
// The kernels always work in double precision, whatever type they are handed.
#pragma once

#include <array>
#include <deque>
#include <stdexcept>
#include <string>
#include <string_view>

#include "matrix.hpp"
#include "xla/ffi/api/ffi.h"

namespace dglasso {

namespace ffi = xla::ffi;

enum Type { REAL, INTEGER, BOOLEAN };

inline void require(bool holds, const char* otherwise, const char* subject = "") {
  if (!holds) throw std::invalid_argument(subject + std::string(otherwise));
}

// The arrays of a whole batch. Their first `batch_axes` axes have its lengths, or length one.
struct Buffers {
  std::vector<ffi::AnyBuffer> inputs, outputs;
  std::vector<Index> batch_axes;
};

class Call {
 public:
  Call(const Buffers& all, Index position) : buffers(all), member(position) { lengths.fill(-1); }

  // A shape has a letter for each axis, and axes of one letter must agree. A vector becomes a
  // matrix of one row, and further axes are folded into the rows.
  View input(const char* name, Type type, std::string_view shape) {
    require(taken < buffers.inputs.size(), " is missing", name);
    return view(buffers.inputs[taken++], name, type, shape, false);
  }
  View output(const char* name, Type type, std::string_view shape) {
    require(given < buffers.outputs.size(), " is missing", name);
    return view(buffers.outputs[given++], name, type, shape, true);
  }
  double number(const char* name, Type type) { return *input(name, type, "").data; }
  Index length(char letter) const { return lengths[letter]; }

  // Converts the results back to their own types.
  void finish() {
    require(taken == buffers.inputs.size() && given == buffers.outputs.size(),
            "there are too many arrays");
    for (const Converted& each : converted)
      if (each.is_output)
        with_entries(*each.buffer, each.values.size(), [&](auto* entries) {
          std::copy(each.values.begin(), each.values.end(), entries);
        });
  }

  // Sets all of this member's results to zero, in place of running the kernel.
  void skip() {
    for (const ffi::AnyBuffer& buffer : buffers.outputs) {
      Index size = 1;
      for (size_t axis = buffers.batch_axes.size(); axis < buffer.dimensions().size(); ++axis)
        size *= buffer.dimensions()[axis];
      with_entries(buffer, size, [&](auto* entries) { std::fill_n(entries, size, 0); });
    }
  }

 private:
  struct Converted {
    const ffi::AnyBuffer* buffer;
    std::vector<double> values;
    bool is_output;
  };
  const Buffers& buffers;
  const Index member;
  size_t taken = 0, given = 0;
  std::array<Index, 128> lengths;
  std::deque<Converted> converted;

  // Calls `use` with a pointer to this member's `size` entries of `buffer`, in their own type.
  template <class Use>
  void with_entries(const ffi::AnyBuffer& buffer, Index size, Use use) const {
    Index offset = 0, rest = member;
    for (Index axis = buffers.batch_axes.size() - 1; axis >= 0; --axis) {
      const Index length = buffer.dimensions()[axis], whole = buffers.batch_axes[axis];
      require(length == 1 || length == whole, "the batches of the arrays do not agree");
      offset += rest % whole % length * size, size *= length, rest /= whole;
    }
    void* first = buffer.untyped_data();
    if (buffer.element_type() == ffi::F64) use(static_cast<double*>(first) + offset);
    if (buffer.element_type() == ffi::F32) use(static_cast<float*>(first) + offset);
    if (buffer.element_type() == ffi::S32) use(static_cast<std::int32_t*>(first) + offset);
    if (buffer.element_type() == ffi::PRED) use(static_cast<bool*>(first) + offset);
  }

  static bool has_type(const ffi::AnyBuffer& buffer, Type type) {
    const auto own = buffer.element_type();
    return type == REAL ? own == ffi::F64 || own == ffi::F32
                        : own == (type == INTEGER ? ffi::S32 : ffi::PRED);
  }

  View view(const ffi::AnyBuffer& buffer, const char* name, Type type, std::string_view shape,
            bool is_output) {
    const size_t leading = buffers.batch_axes.size();
    require(has_type(buffer, type), " has the wrong type", name);
    require(buffer.dimensions().size() == leading + shape.size(), " has the wrong number of axes",
            name);
    View found{nullptr, 1, 1, 1};
    for (size_t axis = 0; axis < shape.size(); ++axis) {
      const Index own = buffer.dimensions()[leading + axis], expected = lengths[shape[axis]];
      require(expected < 0 || expected == own, " does not agree with the shapes before it", name);
      found.rows *= found.cols;
      lengths[shape[axis]] = found.cols = found.stride = own;
    }
    const Index size = found.rows * found.cols;
    with_entries(buffer, size, [&](auto* entries) {
      if constexpr (std::is_same_v<decltype(entries), double*>) {
        found.data = entries;
      } else {
        converted.push_back({&buffer, std::vector<double>(size), is_output});
        found.data = converted.back().values.data();
        if (!is_output) std::copy_n(entries, size, found.data);
      }
    });
    return found;
  }
};

}  // namespace dglasso
