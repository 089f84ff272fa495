// Memory that a thread keeps between calls, since fresh pages cost more to touch than a small step
// costs to compute.
#pragma once

#include <memory>

#include "matrix.hpp"

namespace dglasso {

class Arena {
 public:
  Arena() = default;
  Arena(const Arena&) = delete;
  ~Arena() {
    Index kept = 0;
    for (Chunk& chunk : spare()) chunks.push_back(std::move(chunk));
    spare().clear();
    for (Chunk& chunk : chunks)
      if (kept + chunk.size <= KEPT) kept += chunk.size, spare().push_back(std::move(chunk));
  }

  // A matrix whose entries are not set, and which lives as long as the arena.
  template <class T>
  ViewOf<T> take(Index rows, Index cols) {
    const Index count = rows * padded<T>(cols) / PER_VECTOR<T>;
    if (chunks.empty() || used + count > chunks.back().size) add_chunk(std::max(count, LEAST));
    Lanes* first = chunks.back().vectors.get() + std::exchange(used, used + count);
    return {reinterpret_cast<T*>(first), rows, cols, padded<T>(cols)};
  }

 private:
  struct Chunk {
    std::unique_ptr<Lanes[]> vectors;
    Index size;
  };
  static constexpr Index LEAST = (1 << 20) / sizeof(Lanes), KEPT = 64 * LEAST;
  std::vector<Chunk> chunks;
  Index used = 0;

  static std::vector<Chunk>& spare() {
    thread_local std::vector<Chunk> kept;
    return kept;
  }

  void add_chunk(Index size) {
    used = 0;
    const auto fits = [&](const Chunk& chunk) { return chunk.size >= size; };
    const auto found = std::find_if(spare().begin(), spare().end(), fits);
    if (found == spare().end())
      return chunks.push_back({std::unique_ptr<Lanes[]>(new Lanes[size]), size});
    chunks.push_back(std::move(*found));
    spare().erase(found);
  }
};

}  // namespace dglasso
