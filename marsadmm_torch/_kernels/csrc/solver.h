// The solver's arithmetic on small vectors, where torch's time for each call would be most of it.
#pragma once

#include "geometry.h"

namespace marsadmm {
namespace {

// q += factor * along. Returns <q, next>, so that each pair costs one sweep.
template <class T>
T add_then_dot(T* q, T factor, const T* along, const T* next, Index size) {
  Vec<T> sums[2] = {};
  const auto part = [&](Index i, auto lanes, Vec<T>& sum) {
    const Vec<T> moved = load(q + i, lanes) + factor * load(along + i, lanes);
    store(q + i, moved, lanes);
    sum = sum + moved * load(next + i, lanes);
  };
  Index start = 0;
  for (; start + 2 * kLanes<T> <= size; start += 2 * kLanes<T>)
    part(start, Whole{}, sums[0]), part(start + kLanes<T>, Whole{}, sums[1]);
  each_vector<T>(start, size, [&](Index i, auto lanes) { part(i, lanes, sums[0]); });
  return total<T>(sums[0] + sums[1]);
}

// One of L-BFGS's two loops, over a ring of pairs that are scaled to <step, change> = 1.
template <class T>
void loop(const Call& call) {
  const auto [steps, changes, weights, q] = call.as<T>();
  const Index n = call.n, pairs = std::min(call.count, call.p);
  const bool is_first = call.routine == kFirstLoop;
  const T* along = steps;
  T factor = 0;
  for (Index k = 0; k < pairs; ++k) {
    const Index row = (is_first ? call.count - 1 - k : call.count - pairs + k) % call.p;
    const T dot = add_then_dot(q, factor, along, (is_first ? steps : changes) + row * n, n);
    if (is_first) weights[row] = dot;
    factor = is_first ? -dot : weights[row] - dot;
    along = (is_first ? changes : steps) + row * n;
  }
  add_row(q, along, factor, n);
}

// For each of `count` matrices: out = the part of u that is tangent at x, or R_x(u).
template <class T>
void on_stiefel(const Call& call, Scratch scratch) {
  const auto [x, u, out, unused] = call.as<T>();
  const Matrix<T> matrix{kStiefel, call.n, call.p, false, 1};
  const Index size = matrix.size();
  T* const moved = scratch.take<T>(size);
  for (Index at = 0; at < call.count * size; at += size) {
    std::copy_n((call.routine == kTangent ? u : x) + at, size, out + at);
    if (call.routine == kTangent) {
      matrix.project(x + at, out + at, scratch);
    } else {
      std::copy_n(u + at, size, moved);
      matrix.retract(out + at, moved, T(1), nullptr, scratch);
    }
  }
}

}  // namespace
}  // namespace marsadmm
