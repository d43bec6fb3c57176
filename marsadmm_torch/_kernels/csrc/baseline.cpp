// For any processor: SSE2 on x86-64, and NEON on ARM.
#include "job.h"

#define MARSADMM_RUN run_baseline
#define MARSADMM_CALL call_baseline
#define MARSADMM_VECTOR_BYTES 16
#include "schedule.h"
