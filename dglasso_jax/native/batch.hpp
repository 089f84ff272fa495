// A kernel on every member of a batch, shared among XLA's threads.
//
// The caller takes members too, and waits only for those that a helper has begun. It never waits
// for a task in the pool's queue, so it cannot deadlock however busy the pool is.
#pragma once

#include <atomic>
#include <memory>
#include <thread>

#include "call.hpp"

namespace dglasso {

using Kernel = void (*)(Call&);

class Batch {
 public:
  Index members = 1;

  // The first input is a flag that says which members to run, and so has only the batch's axes.
  Batch(Kernel called, ffi::RemainingArgs args, ffi::RemainingRets rets) : kernel(called) {
    for (size_t i = 0; i < args.size(); ++i)
      buffers.inputs.push_back(args.get<ffi::AnyBuffer>(i).value());
    for (size_t i = 0; i < rets.size(); ++i)
      buffers.outputs.push_back(*rets.get<ffi::AnyBuffer>(i).value());
    require(args.size() > 0 && rets.size() > 0, "an array is missing");
    const size_t leading = buffers.inputs[0].dimensions().size();
    for (const ffi::AnyBuffer& output : buffers.outputs)
      require(output.dimensions().size() >= leading, "a result has too few axes");
    for (size_t axis = 0; axis < leading; ++axis)
      members *= buffers.batch_axes.emplace_back(buffers.outputs[0].dimensions()[axis]);
  }

  void work() {
    for (Index member; (member = next++) < members; ++finished) {
      try {
        Call call(buffers, member);
        if (failed || !call.number("active", BOOLEAN))
          call.skip();
        else
          kernel(call), call.finish();
      } catch (...) {
        if (!failed.exchange(true)) failure = std::current_exception();
      }
    }
  }

  void wait() const {
    while (finished < members) std::this_thread::yield();
    if (failed) std::rethrow_exception(failure);
  }

 private:
  const Kernel kernel;
  Buffers buffers;
  std::atomic<Index> next{0}, finished{0};
  std::atomic<bool> failed{false};
  std::exception_ptr failure;
};

inline ffi::Error dispatch(Kernel kernel, ffi::ThreadPool pool, ffi::RemainingArgs args,
                           ffi::RemainingRets rets) {
  try {
    // A helper may start after the call has returned, so it shares the ownership.
    const auto batch = std::make_shared<Batch>(kernel, args, rets);
    const Index threads =
        batch->members > 1 ? std::min<Index>(batch->members, pool.num_threads()) : 1;
    for (Index helper = 1; helper < threads; ++helper) pool.Schedule([batch] { batch->work(); });
    batch->work();
    batch->wait();
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(std::string("dglasso kernel: ") + error.what());
  } catch (const std::exception& error) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted,
                      std::string("dglasso kernel: ") + error.what());
  }
}

}  // namespace dglasso
