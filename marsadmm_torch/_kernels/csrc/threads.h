#pragma once

namespace marsadmm {

// GOMP_parallel, which GNU's, LLVM's and Intel's runtimes export on most systems.
using OpenMpParallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);
extern OpenMpParallel openmp_parallel;

}  // namespace marsadmm
