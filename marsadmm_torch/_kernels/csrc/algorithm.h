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
    Measures found{};
    if (job_.reviews) review(found);  // first, so that its arithmetic hides the wait for memory
    enum { kOfGradient, kOfPoint, kOfCorrection, kOfMemory, kChecksum, kLag };
    const T *x = at_[kX], *g = at_[kGradient], *earlier = at_[kEarlier], *mean = at_[kAveragePoint];
    const T* const memory = at_[kSquares] ? nullptr : at_[kMemory];  // else the review sizes it
    const bool weighted = at_[kDual] && !support_;
    double sums[kSums];
    sum_over(sums, [=](Index i, auto count, V* sum) {
      const V gradient = load(g + i, count), point = load(x + i, count);
      add_square(sum[kOfGradient], gradient);
      add_square(sum[kOfPoint], point);
      if (earlier) add_square(sum[kOfCorrection], gradient - load(earlier + i, count));
      if (memory) add_square(sum[kOfMemory], load(memory + i, count));
      if (weighted) sum[kChecksum] = sum[kChecksum] + larger(gradient, V{} - gradient);
      if (mean) add_square(sum[kLag], load(mean + i, count) - point);
    });
    found.gradient = sums[kOfGradient];
    found.point = sums[kOfPoint];
    found.correction = sums[kOfCorrection];
    if (memory) found.memory = sums[kOfMemory];
    found.checksum = sums[kChecksum];
    found.lag = sums[kLag];
    found.violation = m_.violation(x, scratch_);
    if (job_.estimator == kRecursive && at_[kDual]) found.image = found.point;
    if (support_ && at_[kDual] && at_[kSquares]) found.outside = outside_support();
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

  // Partial sums move to double before they get long.
  template <class Body>
  static FLAT void add_up(const Body& body, Index begin, Index end, double* totals) {
    constexpr Index kStretch = 2048;
    const Body own = body;
    for (Index start = begin; start < end; start += kStretch) {
      V sum[kSums] = {};
      each_vector<T>(start, std::min(start + kStretch, end),
                     [&](Index i, auto count) { own(i, count, sum); });
      UNROLLED for (int s = 0; s < kSums; ++s) totals[s] += total<T>(sum[s]);
    }
  }

  // Calls body(i, count, sums) for all vectors.
  template <class Body>
  INLINE void sum_over(double* sums, Body body) const {
    double* const parts = Scratch(scratch_).take<double>(m_.threads * 8);
    std::fill_n(parts, m_.threads * 8, 0.0);
    split(m_.threads, m_.size(),
          [&](Index part, Index begin, Index end) { add_up(body, begin, end, parts + part * 8); });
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
    return {at_[values], at_[point], static_cast<T>(c_.sign), static_cast<T>(job_.weight_decay)};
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
    const double threshold = std::min(inverse * job_.l1_weight, largest);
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
  void review(Measures& found) const {
    enum { kOfSquares, kOfMemory, kWeight, kTravel, kOnward };
    const T *x = at_[kX], *start = at_[kStart], *squares = at_[kSquares], *dual = at_[kDual];
    const T *const settled = job_.to_average ? at_[kAveragePoint] : x, *const memory = at_[kMemory];
    T* const tangent = m_.geometry == kPlain ? nullptr : spare_.first;
    const auto back = [=](Index i, auto count) {
      return load(start + i, count) - load(settled + i, count);
    };
    if (tangent) {
      m_.entrywise([=](Index i, auto count) { store(tangent + i, back(i, count), count); });
      m_.project(x, tangent, scratch_);
    }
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
      add_square(sum[kOfMemory], load(memory + i, count));
      sum[kWeight] = sum[kWeight] + weight;
      sum[kTravel] = sum[kTravel] + weight * (way * way);
      sum[kOnward] = sum[kOnward] + force * (tangent ? load(tangent + i, count) : back(i, count));
    });
    found.squares = sums[kOfSquares];
    found.memory = sums[kOfMemory];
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

  // The gradient, with a closure's correction, and the pull.
  struct Force {
    Gradient now, earlier;
    Pull pull;
    T correction;

    template <class Count>
    INLINE V smooth(Index i, Count count) const {
      const V g = now(i, count);
      return correction ? g + correction * (g - earlier(i, count)) : g;
    }
  };

  Force force() const {
    const T correction = static_cast<T>(at_[kEarlier] ? c_.correction : 0);
    return {gradient(kGradient, kX), gradient(kEarlier, kPrevious), pull(), correction};
  }

  struct Direction {
    V mixed, prompt;  // the force with its average, and the part of the pull that acts at once
  };

  // The first stage: the averages of the force and of the pull.
  struct Estimate {
    T *memory, *dual;
    T rescale, added, fresh, gain;

    template <class Count>
    INLINE Direction operator()(Index i, Count count, V force, V pull) const {
      const V old = rescale * load(memory + i, count);
      const V v = added == 1 ? force : old + added * (force - old);
      store(memory + i, v, count);
      if (!dual) return {v + fresh * (force - v), V{}};
      const V before = load(dual + i, count), excess = pull + before;
      store(dual + i, before - added * excess, count);
      return {v + fresh * (force - v), gain * excess};
    }
  };

  Estimate estimate() const {
    return {at_[kMemory],
            at_[kDual],
            static_cast<T>(c_.rescale),
            static_cast<T>(c_.added),
            static_cast<T>(c_.fresh),
            static_cast<T>(c_.pull_gain)};
  }

  // The second: each entry is divided by its force's usual size.
  struct Scale {
    T* squares;
    T decay, added, floor, epsilon;

    template <class Count>
    INLINE V operator()(Index i, Count count, V force, V direction) const {
      if (!squares) return direction;
      const V power = decay * load(squares + i, count) + added * (force * force);
      store(squares + i, power, count);
      return direction / (epsilon + root(floor + power));
    }
  };

  Scale scale() const {
    return {at_[kSquares], static_cast<T>(c_.squares_decay), static_cast<T>(c_.squares_added),
            static_cast<T>(c_.floor * c_.floor) + std::numeric_limits<T>::min(),
            static_cast<T>(c_.epsilon)};
  }

  // After the third, the move: the average of points.
  struct Follow {
    T* average;
    T lagging;

    template <class Count>
    INLINE void operator()(Index i, Count count, V point) const {
      if (average) store(average + i, point + lagging * (load(average + i, count) - point), count);
    }
  };

  Follow follow() const { return {at_[kAveragePoint], static_cast<T>(1 - c_.averaged)}; }

  // With no manifold between them, the stages take one pass.
  void average_plain() {
    T* const x = at_[kX];
    const unsigned char* const held = at_[kDual] ? nullptr : support_;
    const T eta = static_cast<T>(c_.eta), unshrunk = static_cast<T>(1 - c_.shrink);
    m_.entrywise([=, f = force(), estimated = estimate(), scaled = scale(), followed = follow()](
                     Index i, auto count) {
      const V pulled = f.pull(i, count), whole = f.smooth(i, count) + pulled;
      const Direction d = estimated(i, count, whole, pulled);
      V point = unshrunk * load(x + i, count) - eta * scaled(i, count, whole, d.mixed + d.prompt);
      if (held) point = point * load_flags<T>(held + i, count);
      store(x + i, point, count);
      followed(i, count, point);
    });
  }

  void average(T* u) {
    if (m_.geometry == kPlain) return average_plain();
    T *const x = at_[kX], *const squares = at_[kSquares];
    const T *const dual = at_[kDual], *const mean = at_[kAveragePoint];
    const Force f = force();
    // Ask early for what later passes read, where the cache will keep it. The next piece follows in
    // memory, and its first reads overlap with this one's roots and quotients.
    const bool fits_cache = m_.n * m_.p <= 32768;
    const Index ahead = 256, next = m_.size();
    const T* const read_later[] = {at_[kMemory], squares ? squares : x};
    const T* const read_first[] = {x, at_[kGradient], dual ? dual : x};
    m_.entrywise([=](Index i, auto count) {
      if (fits_cache) {
        UNROLLED for (const T* stream : read_later) prefetch(stream + i, ahead);
      }
      store(u + i, f.smooth(i, count) + f.pull(i, count), count);
    });
    m_.project(x, u, scratch_);

    // Unscaled steps must be tangent, so there the prompt part waits for its own projection.
    T* const prompts = dual && !squares ? spare_.second : nullptr;
    const bool orthogonalised = c_.orthogonalised != 0 && m_.geometry == kStiefel;
    double length[kSums];
    sum_over(length, [=, estimated = estimate(), scaled = scale()](Index i, auto count, V* sum) {
      if (fits_cache) {
        UNROLLED for (const T* stream : read_first) prefetch(stream + i, next);
        if (mean) prefetch(mean + i, 0);
      }
      const V whole = load(u + i, count);
      const Direction d = estimated(i, count, whole, f.pull(i, count));
      if (prompts) store(prompts + i, d.prompt, count);
      const V direction = prompts ? d.mixed : d.mixed + d.prompt;
      const V step = scaled(i, count, whole, direction);
      store(u + i, orthogonalised ? direction : step, count);
      add_square(*sum, step);
    });
    if (orthogonalised) m_.orthogonalise(u, spare_.second, std::sqrt(*length), scratch_);
    if (prompts) {
      m_.project(x, prompts, scratch_);
      m_.entrywise([=](Index i, auto count) {
        store(u + i, load(u + i, count) + load(prompts + i, count), count);
      });
    }

    prepare_move(u);
    const T eta = static_cast<T>(c_.eta);
    squares ? m_.retract_any(x, u, -eta, std::sqrt(*length), scratch_)
            : m_.retract(x, u, -eta, nullptr, scratch_);
    if (!mean) return;
    m_.entrywise(
        [=, followed = follow()](Index i, auto count) { followed(i, count, load(x + i, count)); });
  }

  void heavy_ball(T* u) {
    T* const memory = at_[kMemory];
    const T momentum = static_cast<T>(c_.momentum), added = static_cast<T>(c_.added);
    const bool nesterov = c_.fresh != 0;
    const Gradient g = gradient(kGradient, kX);
    m_.entrywise([=](Index i, auto count) { store(u + i, g(i, count), count); });
    m_.project(at_[kX], u, scratch_);
    if (memory) {
      m_.entrywise([=](Index i, auto count) {
        const V force = load(u + i, count), v = momentum * load(memory + i, count) + added * force;
        store(memory + i, v, count);
        store(u + i, nesterov ? force + momentum * v : v, count);
      });
    }
    add_pull(u);
  }

  void recursive(T* u) {
    T *const x = at_[kX], *const memory = at_[kMemory];
    const T* const previous = at_[kPrevious];
    const T momentum = static_cast<T>(at_[kEarlier] ? c_.momentum : 0);
    const Gradient g = gradient(kGradient, kX), earlier = gradient(kEarlier, kPrevious);
    const bool rotates = m_.geometry == kCanonical;
    if (momentum) {  // memory = its error at the previous point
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
      const V v = (rotates ? load(u + i, count) : g(i, count)) + momentum * load(memory + i, count);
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
