// Work runs on torch's own OpenMP threads where they can be found. A second pool would compete
// with them, since they spin for a while after each of torch's operators.
#include "threads.h"

#include <atomic>
#include <exception>
#include <thread>

#include "job.h"

namespace marsadmm {

OpenMpParallel openmp_parallel = nullptr;

namespace {

struct Queue {
  void (*task)(void*, Index);
  void* context;
  Index count;
  std::atomic<Index> next;
};

void drain(void* pointer) {
  Queue& queue = *static_cast<Queue*>(pointer);
  for (Index i = queue.next++; i < queue.count; i = queue.next++) queue.task(queue.context, i);
}

}  // namespace

void parallel_for(int threads, Index count, void (*task)(void*, Index), void* context) {
  Queue queue{task, context, count, {0}};
  if (openmp_parallel) return openmp_parallel(drain, &queue, static_cast<unsigned>(threads), 0);
  std::vector<std::thread> helpers;
  try {
    for (int i = 1; i < threads; ++i) helpers.emplace_back(drain, &queue);
  } catch (const std::exception&) {  // fewer threads still finish the queue
  }
  drain(&queue);
  for (std::thread& helper : helpers) helper.join();
}

}  // namespace marsadmm
