#include "job.h"

#ifdef MARSADMM_X86
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx2,fma")
#endif

#define MARSADMM_RUN run_avx512
#define MARSADMM_CALL call_avx512
#define MARSADMM_VECTOR_BYTES 64
#include "schedule.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
