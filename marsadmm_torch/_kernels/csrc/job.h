// What Python hands to the kernel. The records are filled from those of _records.py by name.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstring>
#include <limits>
#include <memory>
#include <type_traits>
#include <vector>

#if defined(__GNUC__) && defined(__x86_64__)
#define MARSADMM_X86 1
#include <immintrin.h>
#endif

namespace marsadmm {

using Index = std::ptrdiff_t;

enum Geometry { kPlain, kSphere, kBall, kStiefel, kCanonical };
enum Estimator { kAverage, kHeavyBall, kRecursive };

// `batch` matrices of n x p, one after another. On a manifold, the columns are the unit vectors.
struct Layout {
  int geometry;
  Index batch, n, p;
  bool column_major;
};

struct Coefficients {
  double eta, rho, sign, decay, beta, momentum, added, dual_added, fresh, correction, pull_gain;
  double squares_decay, squares_added, floor, epsilon, averaged, orthogonalised, rescale;
  double bound;
};

struct Measures {
  double gradient, point, violation, correction, memory, checksum, lag, image, outside;
  double gain, accumulated, steepness, squares, weight, travel, onward, held;
};

template <class Record>
struct Field {
  const char* name;
  double Record::* member;
};

#define MARSADMM_FIELD(name) {#name, &Coefficients::name}
constexpr Field<Coefficients> kCoefficients[] = {
    MARSADMM_FIELD(eta),           MARSADMM_FIELD(rho),
    MARSADMM_FIELD(sign),          MARSADMM_FIELD(decay),
    MARSADMM_FIELD(beta),          MARSADMM_FIELD(momentum),
    MARSADMM_FIELD(added),         MARSADMM_FIELD(fresh),
    MARSADMM_FIELD(correction),    MARSADMM_FIELD(pull_gain),
    MARSADMM_FIELD(squares_decay), MARSADMM_FIELD(squares_added),
    MARSADMM_FIELD(floor),         MARSADMM_FIELD(epsilon),
    MARSADMM_FIELD(averaged),      MARSADMM_FIELD(orthogonalised),
    MARSADMM_FIELD(rescale),       MARSADMM_FIELD(dual_added),
    MARSADMM_FIELD(bound)};
#undef MARSADMM_FIELD
#define MARSADMM_FIELD(name) {#name, &Measures::name}
constexpr Field<Measures> kMeasures[] = {
    MARSADMM_FIELD(gradient),   MARSADMM_FIELD(point),  MARSADMM_FIELD(violation),
    MARSADMM_FIELD(correction), MARSADMM_FIELD(memory), MARSADMM_FIELD(checksum),
    MARSADMM_FIELD(lag),        MARSADMM_FIELD(image),  MARSADMM_FIELD(outside),
    MARSADMM_FIELD(squares),    MARSADMM_FIELD(weight), MARSADMM_FIELD(travel),
    MARSADMM_FIELD(onward),     MARSADMM_FIELD(gain),   MARSADMM_FIELD(accumulated),
    MARSADMM_FIELD(steepness),  MARSADMM_FIELD(held)};
#undef MARSADMM_FIELD

enum Slot {
  kX,
  kGradient,
  kEarlier,
  kPrevious,
  kMemory,
  kSquares,
  kAveragePoint,
  kStart,
  kAuxiliary,
  kDual,
  kPull,    // of the terms that run in torch. For a review, their multipliers
  kPrompt,  // the part of that pull that acts at once
  kSupport,
  kSlots
};

// One parameter. All of its tensors have the same strides, and an absent one is null.
struct Job {
  Layout layout;
  int estimator;
  bool is_double, reviews, weighted;
  void* data[kSlots];
  double l1_weight, weight_decay;  // the former times the group's penalty_weight
  double rho_share, curvature;
  Coefficients coefficients;
  Measures measures;
  double gap;  // |x - y|^2 after the paper's step
};

enum Phase { kMeasure, kMove, kAscend };

enum Routine { kFirstLoop, kSecondLoop, kDirection, kLearn, kEnvelope, kTangent, kRetraction };

// One of the solver's routines. L-BFGS has a ring of p pairs of n entries, and `count` pairs have
// been added to it. The envelope has n rows. The others have `count` matrices of n x p.
struct Call {
  int routine;
  Index count, n, p;
  double scale;
  bool is_double;
  void* data[9];
  double sums[2];  // what it returns

  template <class T>
  T* at(int operand) const {
    return static_cast<T*>(data[operand]);
  }
};

// Calls task(context, i) for each i below count, on up to `threads` threads.
void parallel_for(int threads, Index count, void (*task)(void*, Index), void* context);

// The same source, built for each instruction set.
void run_baseline(Phase phase, std::vector<Job>& jobs, int threads);
void run_avx2(Phase phase, std::vector<Job>& jobs, int threads);
void run_avx512(Phase phase, std::vector<Job>& jobs, int threads);
void call_baseline(Call& call);
void call_avx2(Call& call);
void call_avx512(Call& call);

}  // namespace marsadmm
