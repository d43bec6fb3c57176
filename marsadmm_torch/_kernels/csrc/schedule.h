// Cuts the parameters into pieces, and shares these among the threads.
#pragma once

#include "algorithm.h"
#include "solver.h"

namespace marsadmm {
namespace {

constexpr Index kPieceEntries = 4096;   // rows that are independent go in pieces that fit the cache
constexpr Index kPlainEntries = 16384;  // these take one pass, and are cut only for the threads
constexpr Index kWorthThreads = 24000;  // entries, below which waking a thread costs more

struct Task {
  Job* job;
  Index offset, n, p;
  Measures measures;
  double gap;

  Index size() const { return n * p; }
};

std::vector<Task> cut(std::vector<Job>& jobs) {
  std::vector<Task> tasks;
  for (Job& job : jobs) {
    job.measures = {}, job.gap = 0;
    const Layout& l = job.layout;
    if (l.batch * l.n * l.p == 0) continue;
    const bool loose = l.geometry == kPlain || (l.geometry <= kBall && l.column_major);
    const Index entries = l.geometry == kPlain ? kPlainEntries : kPieceEntries;
    const Index columns = l.batch * l.p, each = loose ? std::max<Index>(entries / l.n, 1) : l.p;
    for (Index j = 0; j < columns; j += each) {
      tasks.push_back({&job, j * l.n, l.n, std::min(each, columns - j), {}, {}});
    }
  }
  return tasks;
}

Index bytes_of(const Job& job, Index entries) {
  return round_up(entries * (job.is_double ? 8 : 4), 64);
}

// An upper bound on what a piece takes from its Scratch. Pages that it never touches cost nothing.
Index scratch_bytes(const Task& task, int threads) {
  const int geometry = task.job->layout.geometry;
  Index entries = geometry == kPlain ? 0 : 3 * task.p;
  entries += (geometry == kCanonical ? 3 : 2) * task.size();
  if (geometry >= kStiefel) entries += (kBlock + (14 + threads) * task.p) * task.p;
  return bytes_of(*task.job, entries) + 64 * (16 + threads);
}

// Kept between steps, since fresh pages cost as much as the arithmetic, unless it is large.
class Workspace {
 public:
  explicit Workspace(Index bytes) {
    thread_local std::unique_ptr<char[]> lasting;
    thread_local Index lasting_bytes = 0;
    const bool large = bytes > (Index(64) << 20);
    if (large) own_.reset(new char[bytes + 64]);
    if (!large && bytes > lasting_bytes) lasting.reset(new char[bytes + 64]), lasting_bytes = bytes;
    start_ = large ? own_.get() : lasting.get();
    start_ += 64 - reinterpret_cast<std::size_t>(start_) % 64;
  }

  Scratch at(Index offset) const { return {start_ + offset}; }

 private:
  std::unique_ptr<char[]> own_;
  char* start_;
};

template <class T>
void perform_as(Task& task, Phase phase, int threads, Scratch own) {
  const Layout& l = task.job->layout;
  const Spare<T> spare{own.take<T>(task.size()), own.take<T>(task.size())};
  Piece<T> piece(*task.job, task.offset, {l.geometry, task.n, task.p, l.column_major, threads},
                 spare, own);
  if (phase == kMeasure) task.measures = piece.measure();
  if (phase == kMove) task.gap = piece.step();
  if (phase == kAscend && task.job->estimator == kRecursive) piece.ascend();
}

void perform(Task& task, Phase phase, int threads, Scratch own) {
  (task.job->is_double ? perform_as<double> : perform_as<float>)(task, phase, threads, own);
}

// Sums run in the tasks' order, so that no result depends on the threads' timing.
void collect(const std::vector<Task>& tasks) {
  for (const Task& task : tasks) {
    Measures& sums = task.job->measures;
    const double violation = std::max(sums.violation, task.measures.violation);
    const double gain = std::max(sums.gain, task.measures.gain);
    for (const auto& field : kMeasures) sums.*field.member += task.measures.*field.member;
    sums.violation = violation, sums.gain = gain;
    task.job->gap += task.gap;
  }
}

void run(Phase phase, std::vector<Job>& jobs, int threads) {
  const FlushSubnormals flush;
  std::vector<Task> tasks = cut(jobs);
  Index entries = 0;
  for (const Task& task : tasks) entries += task.size();
  if (entries < kWorthThreads) threads = 1;

  // A piece that is a large part of the whole gets all threads, and the others get one each.
  std::vector<Task*> large, small;
  Index large_bytes = 0, small_bytes = 0, total = 0;
  for (Task& task : tasks) {
    const bool is_large = task.size() >= kWorthThreads && task.size() * 4 * threads > entries;
    (is_large ? large : small).push_back(&task);
    Index& bytes = is_large ? large_bytes : small_bytes;
    bytes = std::max(bytes, scratch_bytes(task, is_large ? threads : 1));
    if (!is_large) total += task.size();
  }
  const Workspace workspace(std::max(large_bytes, threads * small_bytes));
  for (Task* task : large) perform(*task, phase, threads, workspace.at(0));
  share(threads, total ? threads : 0, [&](Index part) {
    Index before = 0;
    for (Task* task : small) {
      const Index owner = (before + task->size() / 2) * threads / total;
      if (owner == part) perform(*task, phase, 1, workspace.at(part * small_bytes));
      before += task->size();
    }
  });
  collect(tasks);
}

}  // namespace

void MARSADMM_RUN(Phase phase, std::vector<Job>& jobs, int threads) { run(phase, jobs, threads); }

void MARSADMM_CALL(Call& call) {
  const FlushSubnormals flush;
  const Workspace workspace(scratch_bytes(call));
  call.is_double ? perform<double>(call, workspace.at(0)) : perform<float>(call, workspace.at(0));
}

}  // namespace marsadmm
