// Visits unit vectors one at a time, so that all passes over one find it in the cache.
#pragma once

namespace marsadmm {
namespace {

// Each of these has `sweep(body)`, which calls body(i, k, lanes) for its vectors of entries. i is
// their place in the parameter, and k that in a buffer. Each lane gets its sphere's sum of the
// results.

// One sphere whose entries follow each other in memory.
template <class T>
struct Alone {
  Index start, n;

  Index ahead() const { return 512; }

  template <class Body>
  INLINE Vec<T> sweep(Body body) const {
    constexpr Index kStretch = 1024;  // keeps rounding small
    Vec<T> sum{};
    for (Index first = 0; first < n; first += kStretch) {
      Vec<T> part{};
      each_vector<T>(first, std::min(first + kStretch, n),
                     [&](Index k, auto lanes) { part = part + body(start + k, k, lanes); });
      sum = sum + part;
    }
    return splat(total<T>(sum));
  }
};

// As many as a vector has lanes, or fewer, with one entry each in a row of the matrix.
template <class T, class Lanes>
struct Abreast {
  Index start, n, row, width;
  Lanes lanes;

  Index ahead() const { return kLanes<T>; }

  template <class Body>
  INLINE Vec<T> sweep(Body body) const {
    constexpr Index kStretch = 128;
    Vec<T> sum{};
    for (Index first = 0; first < n; first += kStretch) {
      Vec<T> part{};
      for (Index r = first; r < std::min(first + kStretch, n); ++r)
        part = part + body(start + r * row, r * width, lanes);
      sum = sum + part;
    }
    return sum;
  }
};

// Calls visit(spheres) for the columns from `begin` to `end` of an n x p matrix.
template <class T, class Visit>
FLAT void each_sphere(Index n, Index p, bool column_major, Index begin, Index end,
                      const Visit& visit) {
  const Visit own = visit;  // a local copy cannot alias the tensors
  if (column_major) {
    for (Index j = begin; j < end; ++j) own(Alone<T>{j * n, n});
    return;
  }
  each_vector<T>(begin, end, [&](Index j, auto lanes) {
    own(Abreast<T, decltype(lanes)>{j, n, p, std::min<Index>(kLanes<T>, end - j), lanes});
  });
}

}  // namespace
}  // namespace marsadmm
