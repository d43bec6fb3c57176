// The threads that work on one piece of a parameter, and their scratch memory.
#pragma once

namespace marsadmm {
namespace {

// State decays into subnormal numbers wherever a gradient stays 0, and they are very slow.
class FlushSubnormals {
#ifdef MARSADMM_X86
 public:
  explicit FlushSubnormals(bool flush = true) {
    _mm_setcsr(flush ? saved_ | kFlushing : saved_ & ~kFlushing);
  }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushing = 0x8040;
  const unsigned saved_ = _mm_getcsr();
#else
 public:
  explicit FlushSubnormals(bool = true) {}
#endif
};

template <class Body>
void call_task(void* body, Index i) {
  const FlushSubnormals flush;
  (*static_cast<Body*>(body))(i);
}

// Calls body(i) for each i below count. The body must not throw.
template <class Body>
void share(int threads, Index count, Body body) {
  if (threads > 1 && count > 1) {
    // A worker that is created here inherits this thread's mode, and keeps it for torch's work.
    const FlushSubnormals ordinary(false);
    return parallel_for(threads, count, call_task<Body>, &body);
  }
  for (Index i = 0; i < count; ++i) body(i);
}

inline Index round_up(Index value, Index unit) { return (value + unit - 1) / unit * unit; }

// Calls body(part, begin, end) for one range of the `size` items per thread.
template <class Body>
void split(int threads, Index size, Body body) {
  if (threads == 1) return body(0, 0, size);
  const Index each = round_up((size + threads - 1) / threads, 16);
  share(threads, threads, [&](Index part) {
    body(part, std::min(part * each, size), std::min((part + 1) * each, size));
  });
}

// Memory that was set aside before the step began. A copy hands out the same memory again.
struct Scratch {
  char* next;

  template <class T>
  T* take(Index count) {
    T* taken = reinterpret_cast<T*>(next);
    next += round_up(count * static_cast<Index>(sizeof(T)), 64);
    return taken;
  }
};

}  // namespace
}  // namespace marsadmm
