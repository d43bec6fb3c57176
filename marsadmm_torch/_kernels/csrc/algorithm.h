// One iteration on one piece of a parameter. _kernels/iterate.py and measure.py do the same.
#pragma once

#include "geometry.h"

namespace marsadmm {
namespace {

template <class T>
struct Spare {
  T *first, *second;
};

template <class T>
class Piece {
  using V = Vec<T>;
  static constexpr int kSums = 6;

 public:
  // `spare` is room for two more matrices that are laid out like this one.
  Piece(const Job& job, Index offset, Matrix<T> matrix, Spare<T> spare, Scratch scratch)
      : job_(job), c_(job.coefficients), m_(matrix), spare_(spare), scratch_(scratch) {
    for (int slot = 0; slot < kSupport; ++slot) {
      at_[slot] = job.data[slot] ? static_cast<T*>(job.data[slot]) + offset : nullptr;
    }
    support_ = static_cast<const unsigned char*>(job.data[kSupport]);
    if (support_) support_ += offset;
  }

  Measures measure() {
    enum { kOfGradient, kOfPoint, kOfCorrection, kOfMemory, kChecksum, kLag };
    const T *x = at_[kX], *g = at_[kGradient], *earlier = at_[kEarlier], *mean = at_[kMean];
    const T* memory = job_.looks || !at_[kSquares] ? at_[kMemory] : nullptr;
    const T *start = at_[kStart], *squares = at_[kSquares];  // the look will want them
    const bool weighted = at_[kDual] && !support_;
    double sums[kSums];
    sum_over(sums, [=](Index i, auto count, V* sum) {
      if (start) prefetch(start + i, 0), prefetch(squares + i, 0);
      const V gradient = load(g + i, count), point = load(x + i, count);
      add_square(sum[kOfGradient], gradient);
      add_square(sum[kOfPoint], point);
      if (earlier) add_square(sum[kOfCorrection], gradient - load(earlier + i, count));
      if (memory) add_square(sum[kOfMemory], load(memory + i, count));
      if (weighted) sum[kChecksum] = sum[kChecksum] + larger(gradient, V{} - gradient);
      if (mean) add_square(sum[kLag], load(mean + i, count) - point);
    });
    Measures found{};
    found.gradient = sums[kOfGradient];
    found.point = sums[kOfPoint];
    found.correction = sums[kOfCorrection];
    found.memory = sums[kOfMemory];
    found.checksum = sums[kChecksum];
    found.lag = sums[kLag];
    found.violation = m_.violation(x, scratch_);
    if (job_.estimator == kRecursive && at_[kDual]) found.image = found.point;
    if (support_ && at_[kDual] && at_[kSquares]) found.outside = outside_support();
    if (job_.looks) look(found);
    return found;
  }

  // Returns |x - y|^2 for the paper's estimator, whose dual step has to wait for all gaps.
  double step() {
    T* const direction = spare_.first;
    if (job_.estimator == kAverage) return average(direction), 0.0;
    job_.estimator == kHeavyBall ? heavy_ball(direction) : recursive(direction);
    prepare_move(direction);
    T* const carried = job_.estimator == kHeavyBall ? at_[kMemory] : nullptr;
    m_.retract(at_[kX], direction, static_cast<T>(-c_.eta), carried, scratch_);
    const double gap = ascend();
    return job_.estimator == kRecursive ? gap : 0.0;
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
      add_square(*sum, gap);
    });
    return *sums;
  }

 private:
  const Job& job_;
  const Coefficients& c_;
  const Matrix<T> m_;
  const Spare<T> spare_;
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
    return {at_[values], at_[point], static_cast<T>(c_.sign), static_cast<T>(c_.weight_decay)};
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

  double outside_support() const {
    const T* const x = at_[kX];
    const unsigned char* const support = support_;
    double sums[kSums];
    sum_over(sums, [=](Index i, auto count, V* sum) {
      const V point = load(x + i, count);
      add_square(*sum, point - point * load_flags<T>(support + i, count));
    });
    return *sums;
  }

  // The sums along the way from the start.
  void look(Measures& found) const {
    enum { kOfSquares, kWeight, kTravel, kOnward };
    const T *x = at_[kX], *start = at_[kStart], *squares = at_[kSquares], *dual = at_[kDual];
    const T* const settled = job_.to_average ? at_[kMean] : x;
    T* const tangent = spare_.first;
    m_.entrywise([=](Index i, auto count) {
      store(tangent + i, load(start + i, count) - load(settled + i, count), count);
    });
    m_.project(x, tangent, scratch_);
    const Gradient g = gradient(kGradient, kX);
    const unsigned char* const support = dual ? support_ : nullptr;  // held zeros have not moved
    double sums[kSums];
    sum_over(sums, [=](Index i, auto count, V* sum) {
      V way = load(start + i, count) - load(x + i, count);
      if (support) way = way * load_flags<T>(support + i, count);
      const V power = load(squares + i, count);
      const V weight = unless_zero(way, root(power));
      const V force = dual ? g(i, count) - load(dual + i, count) : g(i, count);
      sum[kOfSquares] = sum[kOfSquares] + power;
      sum[kWeight] = sum[kWeight] + weight;
      sum[kTravel] = sum[kTravel] + weight * (way * way);
      sum[kOnward] = sum[kOnward] + force * load(tangent + i, count);
    });
    found.squares = sums[kOfSquares];
    found.weight = sums[kWeight];
    found.travel = sums[kTravel];
    found.onward = sums[kOnward];
  }

  // Decoupled decay, and the zeros that are held in x itself and so in its move u.
  void prepare_move(T* u) const {
    T* const x = at_[kX];
    const unsigned char* const held = at_[kDual] ? nullptr : support_;
    const T unshrunk = static_cast<T>(1 - c_.shrink);
    if (!held && unshrunk == 1) return;
    m_.entrywise([=](Index i, auto count) {
      const V kept = held ? load_flags<T>(held + i, count) : splat(T(1));
      store(x + i, unshrunk * (kept * load(x + i, count)), count);
      if (held) store(u + i, kept * load(u + i, count), count);
    });
  }

  void average(T* u) {
    T *const x = at_[kX], *const memory = at_[kMemory], *const squares = at_[kSquares];
    T *const mean = at_[kMean], *const dual = at_[kDual];
    const T added = static_cast<T>(c_.added), fresh = static_cast<T>(c_.fresh);
    const T correction = static_cast<T>(at_[kEarlier] ? c_.correction : 0);
    const Gradient g = gradient(kGradient, kX), earlier = gradient(kEarlier, kPrevious);
    const Pull penalty = pull();
    // Ask early for what later passes read, where the cache will keep it. The next piece follows in
    // memory, and its first reads overlap with this one's roots and quotients.
    const bool fits_cache = m_.n * m_.p <= 32768;
    const Index ahead = m_.pitch ? 2 * m_.pitch : 256, next = m_.pitch ? m_.p : m_.size();
    const T* const read_later[] = {memory, squares ? squares : x};
    const T* const read_first[] = {x, at_[kGradient], dual ? dual : x};
    m_.entrywise([=](Index i, auto count) {
      if (fits_cache) {
        UNROLLED for (const T* stream : read_later) prefetch(stream + i, ahead);
      }
      V force = g(i, count);
      if (correction) force = force + correction * (force - earlier(i, count));
      store(u + i, force + penalty(i, count), count);
    });
    m_.project(x, u, scratch_);

    // Unscaled steps must be tangent, so there the prompt part waits for its own projection.
    T* const prompts = dual && !squares ? spare_.second : nullptr;
    const T kept = static_cast<T>(c_.squares_kept), weight = static_cast<T>(c_.squares_added);
    const T floor = static_cast<T>(c_.floor * c_.floor) + std::numeric_limits<T>::min();
    const T epsilon = static_cast<T>(c_.epsilon), gain = static_cast<T>(c_.pull_gain);
    double length[kSums];
    sum_over(length, [=](Index i, auto count, V* sum) {
      if (fits_cache) {
        UNROLLED for (const T* stream : read_first) prefetch(stream + i, next);
        if (mean) prefetch(mean + i, 0);
      }
      const V force = load(u + i, count), old = load(memory + i, count);
      const V v = added == 1 ? force : old + added * (force - old);
      V direction = v + fresh * (force - v);
      store(memory + i, v, count);
      if (dual) {
        const V before = load(dual + i, count), excess = penalty(i, count) + before;
        store(dual + i, before - added * excess, count);
        if (prompts) store(prompts + i, gain * excess, count);
        if (!prompts) direction = direction + gain * excess;
      }
      if (squares) {
        const V power = kept * load(squares + i, count) + weight * (force * force);
        store(squares + i, power, count);
        direction = direction / (epsilon + root(floor + power));
      }
      store(u + i, direction, count);
      add_square(*sum, direction);
    });
    if (prompts) {
      m_.project(x, prompts, scratch_);
      m_.entrywise([=](Index i, auto count) {
        store(u + i, load(u + i, count) + load(prompts + i, count), count);
      });
    }

    prepare_move(u);
    const T scale = static_cast<T>(-c_.eta), lagging = static_cast<T>(1 - c_.averaged);
    squares ? m_.retract_any(x, u, scale, std::sqrt(*length), scratch_)
            : m_.retract(x, u, scale, nullptr, scratch_);
    if (!mean) return;
    m_.entrywise([=](Index i, auto count) {
      const V point = load(x + i, count);
      store(mean + i, point + lagging * (load(mean + i, count) - point), count);
    });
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
    T* const w = spare_.second;
    const Pull penalty = pull();
    m_.entrywise([=](Index i, auto count) { store(w + i, penalty(i, count), count); });
    m_.project(at_[kX], w, scratch_);
    const T gain = static_cast<T>(c_.pull_gain);
    m_.entrywise([=](Index i, auto count) {
      store(u + i, load(u + i, count) + gain * load(w + i, count), count);
    });
  }
};

}  // namespace
}  // namespace marsadmm
