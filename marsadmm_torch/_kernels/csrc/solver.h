// The solver's arithmetic on small vectors, where torch's time for each call would be most of it.
// _solver/ has the same in torch's operators.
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

// to = from, in another precision. Blocks of a fixed length become vector instructions.
template <class From, class To>
void convert(const From* __restrict from, To* __restrict to, Index size) {
  Index start = 0;
  for (; start + 16 <= size; start += 16) {
    for (int i = 0; i < 16; ++i) to[start + i] = static_cast<To>(from[start + i]);
  }
  for (; start < size; ++start) to[start] = static_cast<To>(from[start]);
}

// One of L-BFGS's two loops, over a ring of pairs that are scaled to <step, change> = 1.
template <class T>
void loop(const Call& call, bool is_first, T* q) {
  const T *const steps = call.at<T>(0), *const changes = call.at<T>(1), *along = steps;
  T *const weights = call.at<T>(2), factor = 0;
  const Index n = call.n, pairs = std::min(call.count, call.p);
  for (Index k = 0; k < pairs; ++k) {
    const Index row = (is_first ? call.count - 1 - k : call.count - pairs + k) % call.p;
    const T dot = add_then_dot(q, factor, along, (is_first ? steps : changes) + row * n, n);
    if (is_first) weights[row] = dot;
    factor = is_first ? -dot : weights[row] - dot;
    along = (is_first ? changes : steps) + row * n;
  }
  add_row(q, along, factor, n);
}

// Both loops, for a diagonal guess. The sums are the slope, and the squared length under weights.
template <class T>
void direction(Call& call, Scratch scratch) {
  const T *const guess = call.at<T>(3), *const gradient = call.at<T>(4);
  const T* const weights = call.at<T>(5);
  T* const out = call.at<T>(6);
  const Index n = call.n;
  float* const q = scratch.take<float>(n);
  convert(gradient, q, n), loop(call, true, q), convert(q, out, n);
  each_vector<T>(0, n, [&, scale = static_cast<T>(call.scale)](Index i, auto lanes) {
    store(out + i, scale * load(guess + i, lanes) * load(out + i, lanes), lanes);
  });
  convert(out, q, n), loop(call, false, q), convert(q, out, n);
  Vec<T> slope{}, square{};
  each_vector<T>(0, n, [&](Index i, auto lanes) {
    const Vec<T> d = T(-1) * load(out + i, lanes), weighted = d * load(weights + i, lanes);
    store(out + i, d, lanes);
    slope = slope + d * load(gradient + i, lanes), square = square + weighted * weighted;
  });
  call.sums[0] = total<T>(slope), call.sums[1] = total<T>(square);
}

// Puts the pair between two points in the ring, if both sums are positive. They are
// <step, change>, and <change, change> under the diagonal guess.
template <class T>
void learn(Call& call, Scratch scratch) {
  const T *const guess = call.at<T>(2), *const x0 = call.at<T>(3), *const x1 = call.at<T>(4);
  const T *const g0 = call.at<T>(5), *const g1 = call.at<T>(6);
  const Index n = call.n;
  T* const pair[] = {scratch.take<T>(n), scratch.take<T>(n)};
  Vec<T> curvature{}, square{};
  each_vector<T>(0, n, [&](Index i, auto lanes) {
    const Vec<T> step = load(x1 + i, lanes) - load(x0 + i, lanes);
    const Vec<T> change = load(g1 + i, lanes) - load(g0 + i, lanes);
    store(pair[0] + i, step, lanes), store(pair[1] + i, change, lanes);
    curvature = curvature + step * change;
    square = square + change * (change * load(guess + i, lanes));
  });
  call.sums[0] = total<T>(curvature), call.sums[1] = total<T>(square);
  if (!(call.sums[0] > 0 && call.sums[1] > 0)) return;
  const T factor = static_cast<T>(1 / std::sqrt(call.sums[0]));
  for (int side = 0; side < 2; ++side) {
    T* const own = pair[side];
    each_vector<T>(
        0, n, [=](Index i, auto lanes) { store(own + i, factor * load(own + i, lanes), lanes); });
    convert(own, call.at<float>(side) + call.count % call.p * n, n);
  }
}

// NaN stays NaN.
template <class T>
INLINE Vec<T> clamped(Vec<T> u, Vec<T> lower, Vec<T> upper) {
  return T(-1) * larger(T(-1) * upper, T(-1) * larger(lower, u));
}

// The envelope of L1 and boxes. The sums are its value, but for a constant, and <gap, rho gap>.
template <class T>
void envelope(Call& call) {
  T *const y = call.at<T>(7), *const pull = call.at<T>(8);
  Vec<T> value{}, ascent{};
  each_vector<T>(0, call.n, [&](Index i, auto lanes) {
    const auto row = [&](int k) { return load(call.at<T>(k) + i, lanes); };
    const Vec<T> offset = row(0), rho = row(1), threshold = row(2), weight = row(3);
    const Vec<T> image = row(6), u = image + offset;
    const Vec<T> taken = clamped<T>(u, T(-1) * threshold, threshold), shrunk = u - taken;
    const Vec<T> end = clamped<T>(shrunk, row(4), row(5));
    const Vec<T> rest = taken + (shrunk - end), force = rest * rho, gap = image - end;
    store(y + i, end, lanes), store(pull + i, force, lanes);
    value = value + T(0.5) * force * rest + weight * larger(end, T(-1) * end);
    ascent = ascent + gap * rho * gap;
  });
  call.sums[0] = total<T>(value), call.sums[1] = total<T>(ascent);
}

// For each of `count` matrices: the part of u that is tangent at x, or R_x(u).
template <class T>
void on_stiefel(const Call& call, Scratch scratch) {
  const T *const x = call.at<T>(0), *const u = call.at<T>(1);
  const Matrix<T> matrix{kStiefel, call.n, call.p, false, 1};
  const Index size = matrix.size();
  T *const out = call.at<T>(2), *const moved = scratch.take<T>(size);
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

// An upper bound on what a routine takes from its Scratch.
inline Index scratch_bytes(const Call& call) {
  const bool has_matrices = call.routine >= kTangent;
  return 8 * (64 + (has_matrices ? call.p * (call.n + 2 * call.p + kBlock) : 2 * call.n));
}

template <class T>
void perform(Call& call, Scratch scratch) {
  switch (call.routine) {
    case kFirstLoop:
    case kSecondLoop:
      return loop(call, call.routine == kFirstLoop, call.at<T>(3));
    case kDirection:
      return direction<T>(call, scratch);
    case kLearn:
      return learn<T>(call, scratch);
    case kEnvelope:
      return envelope<T>(call);
    default:
      return on_stiefel<T>(call, scratch);
  }
}

}  // namespace
}  // namespace marsadmm
