// What Python hands to the kernel. The records mirror those of _records.py, field for field.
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

enum Geometry { kPlain, kSphere, kStiefel, kCanonical };
enum Estimator { kAverage, kHeavyBall, kRecursive };

// `batch` matrices of n x p, one after another. On a manifold, the columns are the unit vectors.
struct Layout {
  int geometry;
  Index batch, n, p;
  bool column_major;
};

struct Coefficients {
  double estimator, eta, rho, beta, penalty_weight, gradient_factor, weight_decay;
  double kept, added, fresh, correction, pull_gain, squares_kept, squares_added, floor, averaged;
};

struct Measures {
  double gradient = 0, point = 0, violation = 0, correction = 0, memory = 0, checksum = 0;
};

struct Report {
  double length = 0, lag = 0, gap = 0, squares = 0;
};

enum Slot {
  kX,
  kGradient,
  kEarlier,
  kPrevious,
  kMemory,
  kSquares,
  kMean,
  kAuxiliary,
  kDual,
  kSupport,
  kSlots
};

// One parameter. All of its tensors have the same strides, and an absent one is null.
struct Job {
  Layout layout;
  bool is_double, measure_memory;
  void* data[kSlots];
  double l1_weight;
  Coefficients coefficients;
  Measures measures;
  Report report;
};

enum Phase { kMeasure, kStep, kAscend };

// Calls task(context, i) for each i below count, on up to `threads` threads.
void parallel_for(int threads, Index count, void (*task)(void*, Index), void* context);

// The same source, built for each instruction set.
void run_baseline(Phase phase, std::vector<Job>& jobs, int threads);
void run_avx2(Phase phase, std::vector<Job>& jobs, int threads);
void run_avx512(Phase phase, std::vector<Job>& jobs, int threads);

}  // namespace marsadmm
