// One iteration on one piece of a parameter. _kernels/iterate.py and measure.py do the same.
#pragma once

#include "geometry.h"
#include "spheres.h"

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
  static constexpr double kRim = sizeof(T) == 4 ? 1 - 4e-3 : 1 - 1e-5;  // of a ball, as in geoopt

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
    const bool weighted = job_.weighted;
    double sums[kSums];
    sum_over(sums, [=](Index i, auto lanes, V* sum) {
      const V gradient = load(g + i, lanes), point = load(x + i, lanes);
      add_square(sum[kOfGradient], gradient);
      add_square(sum[kOfPoint], point);
      if (earlier) add_square(sum[kOfCorrection], gradient - load(earlier + i, lanes));
      if (memory) add_square(sum[kOfMemory], load(memory + i, lanes));
      if (weighted) sum[kChecksum] = sum[kChecksum] + larger(gradient, V{} - gradient);
      if (mean) add_square(sum[kLag], load(mean + i, lanes) - point);
    });
    found.gradient = sums[kOfGradient];
    found.point = sums[kOfPoint];
    found.correction = sums[kOfCorrection];
    if (memory) found.memory = sums[kOfMemory];
    found.checksum = sums[kChecksum];
    found.lag = sums[kLag];
    if (m_.geometry == kBall) return in_the_metric(found);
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
    sum_over(sums, [=](Index i, auto lanes, V* sum) {
      const V gap = load(x + i, lanes) - load(y + i, lanes);
      store(dual + i, load(dual + i, lanes) - beta * gap, lanes);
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
                     [&](Index i, auto lanes) { own(i, lanes, sum); });
      UNROLLED for (int s = 0; s < kSums; ++s) totals[s] += total<T>(sum[s]);
    }
  }

  // Calls body(i, lanes, sums) for all vectors.
  template <class Body>
  INLINE void sum_over(double* sums, Body body) const {
    double* const parts = Scratch(scratch_).take<double>(m_.threads * 8);
    std::fill_n(parts, m_.threads * 8, 0.0);
    m_.runs(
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

    template <class Lanes>
    INLINE V operator()(Index i, Lanes lanes) const {
      return factor * load(values + i, lanes) + decay * load(point + i, lanes);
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

    template <class Lanes>
    INLINE V operator()(Index i, Lanes lanes) const {
      if (!dual) return V{};
      const V u = load(x + i, lanes) - inverse * load(dual + i, lanes), bound = splat(-threshold);
      const V cut = support ? u - u * load_flags<T>(support + i, lanes)
                            : larger(V{} - larger(V{} - u, bound), bound);
      if (y) store(y + i, u - cut, lanes);
      return rho * cut;
    }
  };

  Pull pull() const {
    const double rho = c_.rho * job_.rho_share;
    const double inverse = rho > 0 ? 1 / rho : 0, largest = std::numeric_limits<T>::max();
    const double threshold = std::min(inverse * job_.l1_weight, largest);
    return {at_[kX],
            at_[kDual],
            at_[kAuxiliary],
            support_,
            static_cast<T>(rho),
            static_cast<T>(inverse),
            static_cast<T>(threshold)};
  }

  double outside_support() const {
    const T* const x = at_[kX];
    const unsigned char* const support = support_;
    double sums[kSums];
    sum_over(sums, [=](Index i, auto lanes, V* sum) {
      const V point = load(x + i, lanes);
      add_square(*sum, point - point * load_flags<T>(support + i, lanes));
    });
    return *sums;
  }

  // The sums along the way from the start.
  void review(Measures& found) const {
    enum { kOfSquares, kOfMemory, kWeight, kTravel, kOnward };
    const T *x = at_[kX], *start = at_[kStart], *squares = at_[kSquares], *dual = at_[kDual];
    const T* const memory = at_[kMemory];
    T* const tangent = m_.geometry == kPlain || m_.geometry == kBall ? nullptr : spare_.first;
    const auto back = [=](Index i, auto lanes) {
      return load(start + i, lanes) - load(x + i, lanes);
    };
    if (tangent) {
      m_.entrywise([=](Index i, auto lanes) { store(tangent + i, back(i, lanes), lanes); });
      m_.project(x, tangent, scratch_);
    }
    const Gradient g = gradient(kGradient, kX);
    const T* const handed = at_[kPull];
    const unsigned char* const support = dual ? support_ : nullptr;  // held zeros have not moved
    double sums[kSums];
    sum_over(sums, [=](Index i, auto lanes, V* sum) {
      V way = load(start + i, lanes) - load(x + i, lanes);
      if (support) way = way * load_flags<T>(support + i, lanes);
      const V power = load(squares + i, lanes);
      const V weight = unless_zero(way, root(power));
      V force = dual ? g(i, lanes) - load(dual + i, lanes) : g(i, lanes);
      if (handed) force = force - load(handed + i, lanes);
      sum[kOfSquares] = sum[kOfSquares] + power;
      add_square(sum[kOfMemory], load(memory + i, lanes));
      sum[kWeight] = sum[kWeight] + weight;
      sum[kTravel] = sum[kTravel] + weight * (way * way);
      sum[kOnward] = sum[kOnward] + force * (tangent ? load(tangent + i, lanes) : back(i, lanes));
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
    const T undecayed = static_cast<T>(1 - c_.decay);
    if (!held && undecayed == 1) return;
    m_.entrywise([=](Index i, auto lanes) {
      const V kept = held ? load_flags<T>(held + i, lanes) : splat(T(1));
      store(x + i, undecayed * (kept * load(x + i, lanes)), lanes);
      if (held) store(u + i, kept * load(u + i, lanes), lanes);
    });
  }

  // The gradient, with a closure's correction and the pull from torch. And the built-in pull.
  struct Force {
    Gradient now, earlier;
    Pull pull;
    const T* handed;
    T correction;

    template <class Lanes>
    INLINE V without_pull(Index i, Lanes lanes) const {
      V g = now(i, lanes);
      if (correction) g = g + correction * (g - earlier(i, lanes));
      return handed ? g + load(handed + i, lanes) : g;
    }
  };

  Force force() const {
    const T correction = static_cast<T>(at_[kEarlier] ? c_.correction : 0);
    return {gradient(kGradient, kX), gradient(kEarlier, kPrevious), pull(), at_[kPull], correction};
  }

  struct Direction {
    V mixed, prompt;  // the force with its average, and the part of the pull that acts at once
  };

  // The first stage: the averages of the force and of the pull.
  struct Estimate {
    T *memory, *dual;
    const T* handed;
    T rescale, added, dual_added, fresh, gain;

    template <class Lanes>
    INLINE Direction operator()(Index i, Lanes lanes, V force, V pull) const {
      const V old = rescale * load(memory + i, lanes);
      const V v = added == 1 ? force : old + added * (force - old);
      store(memory + i, v, lanes);
      V prompt = handed ? load(handed + i, lanes) : V{};
      if (dual) {
        const V before = load(dual + i, lanes), excess = pull + before;
        store(dual + i, before - dual_added * excess, lanes);
        prompt = prompt + excess;
      }
      return {v + fresh * (force - v), gain * prompt};
    }
  };

  Estimate estimate() const {
    return {at_[kMemory],
            at_[kDual],
            at_[kPrompt],
            static_cast<T>(c_.rescale),
            static_cast<T>(c_.added),
            static_cast<T>(c_.dual_added),
            static_cast<T>(c_.fresh),
            static_cast<T>(c_.pull_gain)};
  }

  // The second: each entry is divided by its force's usual size, and the quotient is bounded.
  struct Scale {
    T* squares;
    T decay, added, floor, epsilon, inverse_bound;

    template <class Lanes>
    INLINE V operator()(Index i, Lanes lanes, V force, V direction) const {
      return (*this)(i, lanes, force, direction, larger(direction, V{} - direction));
    }

    // `size` is what the bound applies to.
    template <class Lanes>
    INLINE V operator()(Index i, Lanes lanes, V force, V direction, V size) const {
      if (!squares) return direction;
      const V power = decay * load(squares + i, lanes) + added * (force * force);
      store(squares + i, power, lanes);
      return direction / larger(epsilon + root(floor + power), inverse_bound * size);
    }
  };

  Scale scale() const {
    return {at_[kSquares],
            static_cast<T>(c_.squares_decay),
            static_cast<T>(c_.squares_added),
            static_cast<T>(c_.floor * c_.floor) + std::numeric_limits<T>::min(),
            static_cast<T>(c_.epsilon),
            static_cast<T>(1 / c_.bound)};
  }

  // After the third, the move: the average of points.
  struct Follow {
    T* average;
    T lagging;

    template <class Lanes>
    INLINE void operator()(Index i, Lanes lanes, V point) const {
      if (average) store(average + i, point + lagging * (load(average + i, lanes) - point), lanes);
    }
  };

  Follow follow() const { return {at_[kAveragePoint], static_cast<T>(1 - c_.averaged)}; }

  // With no manifold between them, the stages take one pass.
  void average_plain() {
    T* const x = at_[kX];
    const unsigned char* const held = at_[kDual] ? nullptr : support_;
    const T eta = static_cast<T>(c_.eta), undecayed = static_cast<T>(1 - c_.decay);
    m_.entrywise([=, f = force(), estimated = estimate(), scaled = scale(), followed = follow()](
                     Index i, auto lanes) {
      const V pulled = f.pull(i, lanes), whole = f.without_pull(i, lanes) + pulled;
      const Direction d = estimated(i, lanes, whole, pulled);
      V point = undecayed * load(x + i, lanes) - eta * scaled(i, lanes, whole, d.mixed + d.prompt);
      if (held) point = point * load_flags<T>(held + i, lanes);
      store(x + i, point, lanes);
      followed(i, lanes, point);
    });
  }

  // On spheres they wait for three sums: of the force and the step along x, and the norm.
  void average_spheres(T* spare) {
    T* const x = at_[kX];
    const T *const g = at_[kGradient], *const dual = at_[kDual], *const mean = at_[kAveragePoint];
    const T *const memory = at_[kMemory], *const squares = at_[kSquares];
    const unsigned char* const held = dual ? nullptr : support_;
    const T eta = static_cast<T>(c_.eta);
    split(m_.threads, m_.p, [&](Index, Index begin, Index end) {
      const auto visit = [=, u = spare + begin * m_.n, f = force(), estimated = estimate(),
                          scaled = scale(), followed = follow()](auto spheres) {
        const auto kept = [&](Index i, auto lanes, V value) {
          return held ? value * load_flags<T>(held + i, lanes) : value;
        };
        const Index ahead = spheres.ahead();
        const V normal = spheres.sweep([&](Index i, Index k, auto lanes) {
          prefetch(memory + i, ahead), prefetch(squares + i, ahead);
          const V whole = f.without_pull(i, lanes) + f.pull(i, lanes);
          store(u + k, whole, lanes);
          return whole * load(x + i, lanes);
        });
        const V along = spheres.sweep([&](Index i, Index k, auto lanes) {
          prefetch(x + i, ahead), prefetch(g + i, ahead);
          const V point = load(x + i, lanes), whole = load(u + k, lanes) - normal * point;
          const Direction d = estimated(i, lanes, whole, f.pull(i, lanes));
          const V step = kept(i, lanes, scaled(i, lanes, whole, d.mixed + d.prompt));
          store(u + k, step, lanes);
          return step * point;
        });
        const V square = spheres.sweep([&](Index i, Index k, auto lanes) {
          if (dual) prefetch(dual + i, ahead);
          const V point = kept(i, lanes, load(x + i, lanes));
          const V moved = point - eta * (load(u + k, lanes) - along * point);
          store(u + k, moved, lanes);
          return moved * moved;
        });
        spheres.sweep([&, inverse = T(1) / root(square)](Index i, Index k, auto lanes) {
          if (mean) prefetch(mean + i, ahead);
          const V point = inverse * load(u + k, lanes);
          store(x + i, point, lanes);
          followed(i, lanes, point);
          return V{};
        });
      };
      each_sphere<T>(m_.n, m_.p, m_.column_major, begin, end, visit);
    });
  }

  // On a ball, the Euclidean length of a unit tangent vector at a point with that squared norm.
  double flatness(double square) const { return std::max(1 + job_.curvature * square, 1e-15) / 2; }

  Measures in_the_metric(Measures found) const {
    Scratch own = scratch_;
    T *const points = own.take<T>(m_.p), *const gradients = own.take<T>(m_.p);
    T* const forces = own.take<T>(m_.p);
    m_.column_dots(at_[kX], at_[kX], points);
    m_.column_dots(at_[kGradient], at_[kGradient], gradients);
    if (job_.reviews) m_.column_dots(at_[kMemory], at_[kMemory], forces), found.memory = 0;
    for (Index j = 0; j < m_.p; ++j) {
      const double gain = flatness(points[j]) * flatness(points[j]);
      found.gain = std::max(found.gain, gain);
      found.violation = std::max(found.violation, -job_.curvature * points[j] - 1);
      found.steepness += gain * gradients[j];
      found.held += -job_.curvature * points[j] > kRim * kRim - (1 - kRim) / 8;
      if (job_.reviews) found.memory += forces[j] / gain;
    }
    return found;
  }

  // As _geometry/stereographic.py has it. There is no penalty.
  void average_balls(T* u) {
    T *const x = at_[kX], *const memory = at_[kMemory];
    Scratch own = scratch_;
    T *const flat = own.take<T>(m_.p), *const sizes = own.take<T>(m_.p);
    m_.column_dots(x, x, flat);
    for (Index j = 0; j < m_.p; ++j) flat[j] = static_cast<T>(flatness(flat[j]));
    m_.with_columns(flat, [=, f = force(), decay = T(c_.decay), w = spare_.second](
                              Index i, auto lanes, V factor) {
      store(u + i, factor * factor * f.without_pull(i, lanes), lanes);
      store(w + i, (splat(T(1)) - decay * (factor * factor)) * load(x + i, lanes), lanes);
    });
    m_.column_dots(u, u, sizes);
    for (Index j = 0; j < m_.p; ++j) sizes[j] = std::sqrt(sizes[j] / T(m_.n)) / flat[j];
    m_.with_columns(sizes,
                    [=, estimated = estimate(), scaled = scale()](Index i, auto lanes, V size) {
                      const Direction d = estimated(i, lanes, load(u + i, lanes), V{});
                      store(u + i, scaled(i, lanes, size, d.mixed, V{}), lanes);
                    });
    m_.column_dots(u, u, sizes);  // the bound is on a point's whole step
    for (Index j = 0; j < m_.p; ++j) {
      const double excess = std::sqrt(sizes[j] / T(m_.n)) / flat[j] / c_.bound;
      sizes[j] = static_cast<T>(c_.eta / std::max(excess, 1.0));
    }
    m_.with_columns(sizes, [=, w = spare_.second](Index i, auto lanes, V eta) {
      store(x + i, load(w + i, lanes) - eta * load(u + i, lanes), lanes);
    });
    m_.column_dots(x, x, sizes);
    for (Index j = 0; j < m_.p; ++j) {
      const double square = sizes[j], out = -job_.curvature * square / (kRim * kRim);
      sizes[j] = static_cast<T>(out > 1 ? 1 / std::sqrt(out) : 1);
      flat[j] = static_cast<T>(flatness(out > 1 ? square / out : square) / flat[j]);
    }
    m_.with_columns(sizes, [=, followed = follow()](Index i, auto lanes, V factor) {
      const V point = factor * load(x + i, lanes);
      store(x + i, point, lanes), followed(i, lanes, point);
    });
    m_.with_columns(flat, [=](Index i, auto lanes, V factor) {
      store(memory + i, factor * load(memory + i, lanes), lanes);
    });
  }

  void average(T* u) {
    if (m_.geometry == kBall) return average_balls(u);
    if (m_.geometry == kPlain) return average_plain();
    if (m_.geometry == kSphere && at_[kSquares]) return average_spheres(u);
    T *const x = at_[kX], *const squares = at_[kSquares];
    const T *const dual = at_[kDual], *const mean = at_[kAveragePoint];
    const Force f = force();
    // Ask early for what later passes read, where the cache will keep it. The next piece follows in
    // memory, and its first reads overlap with this one's roots and quotients.
    const bool fits_cache = m_.n * m_.p <= 32768;
    const Index ahead = 256, next = m_.size();
    const T* const read_later[] = {at_[kMemory], squares ? squares : x};
    const T* const read_first[] = {x, at_[kGradient], dual ? dual : x};
    m_.entrywise([=](Index i, auto lanes) {
      if (fits_cache) {
        UNROLLED for (const T* stream : read_later) prefetch(stream + i, ahead);
      }
      store(u + i, f.without_pull(i, lanes) + f.pull(i, lanes), lanes);
    });
    m_.project(x, u, scratch_);

    // Unscaled steps must be tangent, so there the prompt part waits for its own projection.
    T* const prompts = (dual || at_[kPrompt]) && !squares ? spare_.second : nullptr;
    const bool orthogonalised = c_.orthogonalised != 0 && m_.geometry == kStiefel;
    double length[kSums];
    sum_over(length, [=, estimated = estimate(), scaled = scale()](Index i, auto lanes, V* sum) {
      if (fits_cache) {
        UNROLLED for (const T* stream : read_first) prefetch(stream + i, next);
        if (mean) prefetch(mean + i, 0);
      }
      const V whole = load(u + i, lanes);
      const Direction d = estimated(i, lanes, whole, f.pull(i, lanes));
      if (prompts) store(prompts + i, d.prompt, lanes);
      const V direction = prompts ? d.mixed : d.mixed + d.prompt;
      const V step = scaled(i, lanes, whole, direction);
      store(u + i, orthogonalised ? direction : step, lanes);
      add_square(*sum, step);
    });
    if (orthogonalised) m_.orthogonalise(u, spare_.second, std::sqrt(*length), scratch_);
    if (prompts) {
      m_.project(x, prompts, scratch_);
      m_.entrywise([=](Index i, auto lanes) {
        store(u + i, load(u + i, lanes) + load(prompts + i, lanes), lanes);
      });
    }

    prepare_move(u);
    const T eta = static_cast<T>(c_.eta);
    squares ? m_.retract_any(x, u, -eta, std::sqrt(*length), scratch_)
            : m_.retract(x, u, -eta, nullptr, scratch_);
    if (!mean) return;
    m_.entrywise(
        [=, followed = follow()](Index i, auto lanes) { followed(i, lanes, load(x + i, lanes)); });
  }

  void heavy_ball(T* u) {
    T* const memory = at_[kMemory];
    const T momentum = static_cast<T>(c_.momentum), added = static_cast<T>(c_.added);
    const bool nesterov = c_.fresh != 0;
    const Gradient g = gradient(kGradient, kX);
    m_.entrywise([=](Index i, auto lanes) { store(u + i, g(i, lanes), lanes); });
    m_.project(at_[kX], u, scratch_);
    if (memory) {
      m_.entrywise([=](Index i, auto lanes) {
        const V force = load(u + i, lanes), v = momentum * load(memory + i, lanes) + added * force;
        store(memory + i, v, lanes);
        store(u + i, nesterov ? force + momentum * v : v, lanes);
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
      m_.entrywise([=](Index i, auto lanes) {
        rotates ? store(u + i, earlier(i, lanes), lanes)
                : store(memory + i, load(memory + i, lanes) - earlier(i, lanes), lanes);
      });
      m_.project(previous, rotates ? u : memory, scratch_);
      if (rotates)
        add_row(memory, u, T(-1), m_.size()), m_.transport(previous, x, memory, scratch_);
    }
    if (rotates) {
      m_.entrywise([=](Index i, auto lanes) { store(u + i, g(i, lanes), lanes); });
      m_.project(x, u, scratch_);
    }
    // Elsewhere v is stored before its projection, which then doubles as the transport.
    const Pull penalty = pull();
    m_.entrywise([=](Index i, auto lanes) {
      const V v = (rotates ? load(u + i, lanes) : g(i, lanes)) + momentum * load(memory + i, lanes);
      store(memory + i, v, lanes);
      store(u + i, rotates ? v : v + penalty(i, lanes), lanes);
    });
    rotates ? add_pull(u) : m_.project(x, u, scratch_);
  }

  void add_pull(T* u) {
    if (!at_[kDual]) return;
    T* const w = spare_.second;
    const Pull penalty = pull();
    m_.entrywise([=](Index i, auto lanes) { store(w + i, penalty(i, lanes), lanes); });
    m_.project(at_[kX], w, scratch_);
    const T gain = static_cast<T>(c_.pull_gain);
    m_.entrywise([=](Index i, auto lanes) {
      store(u + i, load(u + i, lanes) + gain * load(w + i, lanes), lanes);
    });
  }
};

}  // namespace
}  // namespace marsadmm
