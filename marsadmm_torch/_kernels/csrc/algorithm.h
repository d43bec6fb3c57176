// One iteration on one piece of a parameter. _kernels/tensor.py is the reference for this file.
#pragma once

#include "geometry.h"

namespace marsadmm {
namespace {

template <class T>
class Piece {
  using V = Vec<T>;
  static constexpr int kSums = 5;

 public:
  Piece(const Job& job, Index offset, Matrix<T> matrix, Scratch scratch)
      : job_(job), c_(job.coefficients), m_(matrix), scratch_(scratch) {
    for (int slot = 0; slot < kSupport; ++slot) {
      at_[slot] = job.data[slot] ? static_cast<T*>(job.data[slot]) + offset : nullptr;
    }
    support_ = static_cast<const unsigned char*>(job.data[kSupport]);
    if (support_) support_ += offset;
  }

  Measures measure() {
    const T *x = at_[kX], *g = at_[kGradient], *earlier = at_[kEarlier];
    const T* memory = job_.measure_memory ? at_[kMemory] : nullptr;
    double sums[kSums];
    sum_over(sums, [=](Index i, auto count, V* sum) {
      const V gradient = load(g + i, count), point = load(x + i, count);
      add_square(sum[0], gradient);
      add_square(sum[1], point);
      if (earlier) add_square(sum[2], gradient - load(earlier + i, count));
      if (memory) add_square(sum[3], load(memory + i, count));
      sum[4] = sum[4] + gradient;
    });
    return {sums[0], sums[1], m_.violation(x, scratch_), sums[2], sums[3], sums[4]};
  }

  Report step() {
    T* const direction = scratch_.take<T>(m_.size());
    if (c_.estimator == +kAverage) return average(direction);
    c_.estimator == +kHeavyBall ? heavy_ball(direction) : recursive(direction);
    T* const carried = c_.estimator == +kHeavyBall ? at_[kMemory] : nullptr;
    m_.retract(at_[kX], direction, static_cast<T>(-c_.eta), carried, scratch_);
    Report report;
    report.gap = ascend();
    return report;
  }

  // lambda -= beta (x - y). Returns |x - y|^2.
  double ascend() {
    const T *x = at_[kX], *y = at_[kAuxiliary], beta = static_cast<T>(c_.beta);
    T* const dual = at_[kDual];
    if (!y) return 0;
    double sums[kSums];
    sum_over(sums, [=](Index i, auto count, V* sum) {
      const V gap = load(x + i, count) - load(y + i, count);
      store(dual + i, load(dual + i, count) - beta * gap, count);
      add_square(sum[0], gap);
    });
    return sums[0];
  }

 private:
  const Job& job_;
  const Coefficients& c_;
  const Matrix<T> m_;
  Scratch scratch_;
  T* at_[kSupport];
  const unsigned char* support_;

  static INLINE void add_square(V& sum, V value) { sum = sum + value * value; }

  // Calls body(i, count, sums) for all vectors. Partial sums move to double before they get long.
  template <class Body>
  INLINE void sum_over(double* sums, Body body) const {
    constexpr Index kStretch = 2048;
    double* const parts = Scratch(scratch_).take<double>(m_.threads * 8);
    std::fill_n(parts, m_.threads * 8, 0.0);
    m_.each_run([&](Index part, Index begin, Index end) {
      const Body own = body;
      double totals[kSums] = {};
      for (Index start = begin; start < end; start += kStretch) {
        V sum[kSums] = {};
        each_vector<T>(start, std::min(start + kStretch, end),
                       [&](Index i, auto count) { own(i, count, sum); });
        UNROLLED for (int s = 0; s < kSums; ++s) totals[s] += total<T>(sum[s]);
      }
      for (int s = 0; s < kSums; ++s) parts[part * 8 + s] += totals[s];
    });
    std::fill_n(sums, kSums, 0.0);
    for (int part = 0; part < m_.threads; ++part) {
      for (int s = 0; s < kSums; ++s) sums[s] += parts[part * 8 + s];
    }
  }

  // The smooth part's gradient, with its sign and weight decay.
  struct Gradient {
    const T *values, *point;
    T factor, decay;

    template <class Count>
    INLINE V operator()(Index i, Count count) const {
      return factor * load(values + i, count) + decay * load(point + i, count);
    }
  };

  Gradient gradient(Slot values, Slot point) const {
    return {at_[values], at_[point], static_cast<T>(c_.gradient_factor),
            static_cast<T>(c_.weight_decay)};
  }

  // rho (u - y), where u = x - lambda / rho and y = prox(u). Writes y if it is kept.
  struct Pull {
    const T *x, *dual;
    T* y;
    const unsigned char* support;
    T rho, inverse, threshold;

    template <class Count>
    INLINE V operator()(Index i, Count count) const {
      if (!dual) return V{};
      const V u = load(x + i, count) - inverse * load(dual + i, count), bound = splat(-threshold);
      const V cut = support ? u - u * load_flags<T>(support + i, count)
                            : larger(V{} - larger(V{} - u, bound), bound);
      if (y) store(y + i, u - cut, count);
      return rho * cut;
    }
  };

  Pull pull() const {
    const double inverse = c_.rho > 0 ? 1 / c_.rho : 0, largest = std::numeric_limits<T>::max();
    const double threshold = std::min(inverse * c_.penalty_weight * job_.l1_weight, largest);
    return {at_[kX],
            at_[kDual],
            at_[kAuxiliary],
            support_,
            static_cast<T>(c_.rho),
            static_cast<T>(inverse),
            static_cast<T>(threshold)};
  }

  Report average(T* u) {
    T *const x = at_[kX], *const memory = at_[kMemory], *const squares = at_[kSquares];
    T *const mean = at_[kMean], *const dual = at_[kDual];
    const T added = static_cast<T>(c_.added), fresh = static_cast<T>(c_.fresh);
    const T correction = static_cast<T>(at_[kEarlier] ? c_.correction : 0);
    const Gradient g = gradient(kGradient, kX), earlier = gradient(kEarlier, kPrevious);
    const Pull penalty = pull();
    // Ask for all streams at once, and not pass by pass, where the cache will keep them.
    const bool fits_cache = m_.n * m_.p <= 32768;
    const Index ahead = m_.pitch ? 2 * m_.pitch : 256;
    const T* const streams[] = {x,    at_[kGradient],        memory,
                                mean, squares ? squares : x, dual ? dual : x};
    m_.entrywise([=](Index i, auto count) {
      if (fits_cache) {
        UNROLLED for (const T* stream : streams) prefetch(stream + i, ahead);
      }
      V force = g(i, count);
      if (correction) force = force + correction * (force - earlier(i, count));
      store(u + i, force + penalty(i, count), count);
    });
    m_.project(x, u, scratch_);

    // Unscaled steps must be tangent, so there the prompt part waits for its own projection.
    T* const prompts = dual && !squares ? scratch_.take<T>(m_.size()) : nullptr;
    const T kept = static_cast<T>(c_.squares_kept), weight = static_cast<T>(c_.squares_added);
    const T floor = static_cast<T>(c_.floor * c_.floor) + std::numeric_limits<T>::min();
    double sums[kSums];
    sum_over(sums, [=](Index i, auto count, V* sum) {
      const V force = load(u + i, count), old = load(memory + i, count);
      const V v = old + added * (force - old);
      V direction = v + fresh * (force - v);
      store(memory + i, v, count);
      if (dual) {
        const V w = penalty(i, count), before = load(dual + i, count);
        const V after = before - added * (w + before), prompt = (1 - fresh) * (w + after);
        store(dual + i, after, count);
        add_square(sum[1], w + before);
        if (prompts) store(prompts + i, prompt, count);
        if (!prompts) direction = direction + prompt;
      }
      if (squares) {
        const V power = kept * load(squares + i, count) + weight * (force * force);
        store(squares + i, power, count);
        direction = direction / root(floor + power);
        sum[2] = sum[2] + power;
      }
      store(u + i, direction, count);
      add_square(sum[0], direction);
    });
    Report report{sums[0], 0, sums[1], sums[2]};
    if (prompts) {
      m_.project(x, prompts, scratch_);
      sum_over(sums, [=](Index i, auto count, V* sum) {
        const V direction = load(u + i, count) + load(prompts + i, count);
        store(u + i, direction, count);
        add_square(sum[0], direction);
      });
      report.length = sums[0];
    }

    const T scale = static_cast<T>(-c_.eta), averaged = static_cast<T>(c_.averaged);
    squares ? m_.retract_any(x, u, scale, std::sqrt(report.length), scratch_)
            : m_.retract(x, u, scale, nullptr, scratch_);
    sum_over(sums, [=](Index i, auto count, V* sum) {
      const V point = load(x + i, count), lag = (1 - averaged) * (load(mean + i, count) - point);
      store(mean + i, point + lag, count);
      add_square(sum[0], lag);
    });
    report.lag = sums[0];
    return report;
  }

  void heavy_ball(T* u) {
    T* const memory = at_[kMemory];
    const T kept = static_cast<T>(c_.kept), added = static_cast<T>(c_.added);
    const bool nesterov = c_.fresh != 0;
    const Gradient g = gradient(kGradient, kX);
    m_.entrywise([=](Index i, auto count) { store(u + i, g(i, count), count); });
    m_.project(at_[kX], u, scratch_);
    if (memory) {
      m_.entrywise([=](Index i, auto count) {
        const V force = load(u + i, count), v = kept * load(memory + i, count) + added * force;
        store(memory + i, v, count);
        store(u + i, nesterov ? force + kept * v : v, count);
      });
    }
    add_pull(u);
  }

  void recursive(T* u) {
    T *const x = at_[kX], *const memory = at_[kMemory];
    const T* const previous = at_[kPrevious];
    const T kept = static_cast<T>(at_[kEarlier] ? c_.kept : 0);
    const Gradient g = gradient(kGradient, kX), earlier = gradient(kEarlier, kPrevious);
    const bool rotates = m_.geometry == kCanonical;
    if (kept) {  // memory = its error at the previous point
      m_.entrywise([=](Index i, auto count) {
        rotates ? store(u + i, earlier(i, count), count)
                : store(memory + i, load(memory + i, count) - earlier(i, count), count);
      });
      m_.project(previous, rotates ? u : memory, scratch_);
      if (rotates)
        add_row(memory, u, T(-1), m_.size()), m_.transport(previous, x, memory, scratch_);
    }
    if (rotates) {
      m_.entrywise([=](Index i, auto count) { store(u + i, g(i, count), count); });
      m_.project(x, u, scratch_);
    }
    // Elsewhere v is stored before its projection, which then doubles as the transport.
    const Pull penalty = pull();
    m_.entrywise([=](Index i, auto count) {
      const V v = (rotates ? load(u + i, count) : g(i, count)) + kept * load(memory + i, count);
      store(memory + i, v, count);
      store(u + i, rotates ? v : v + penalty(i, count), count);
    });
    rotates ? add_pull(u) : m_.project(x, u, scratch_);
  }

  void add_pull(T* u) {
    if (!at_[kDual]) return;
    Scratch scratch = scratch_;
    T* const w = scratch.take<T>(m_.size());
    const Pull penalty = pull();
    m_.entrywise([=](Index i, auto count) { store(w + i, penalty(i, count), count); });
    m_.project(at_[kX], w, scratch);
    const T gain = static_cast<T>(c_.pull_gain);
    m_.entrywise([=](Index i, auto count) {
      store(u + i, load(u + i, count) + gain * load(w + i, count), count);
    });
  }
};

}  // namespace
}  // namespace marsadmm
