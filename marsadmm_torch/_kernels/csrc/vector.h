// A vector of MARSADMM_VECTOR_BYTES, and the few things that its operators cannot do.
#pragma once

#ifdef __GNUC__
#define INLINE inline __attribute__((always_inline))
#define FLAT __attribute__((flatten, noinline))  // all that it calls is part of it
#define UNROLLED _Pragma("GCC unroll 16")
#else
#define INLINE __forceinline
#define FLAT
#define UNROLLED
#endif

namespace marsadmm {
namespace {

template <class T>
constexpr int kLanes = MARSADMM_VECTOR_BYTES / sizeof(T);

#if defined(__GNUC__) && !defined(MARSADMM_PLAIN_LOOPS)
template <class T>
struct VectorOf {
  typedef T Type __attribute__((vector_size(MARSADMM_VECTOR_BYTES)));
};
template <class T>
using Vec = typename VectorOf<T>::Type;

template <class V>
INLINE V larger(V a, V b) {
  return a > b ? a : b;
}

template <class V>
INLINE V unless_zero(V test, V value) {
  return test != V{} ? value : V{};
}
#else
// MSVC has no vector types, and is left to vectorise these loops.
template <class T>
struct Vec {
  T lane[kLanes<T>];
  T& operator[](int i) { return lane[i]; }
};

#define MARSADMM_OPERATOR(op)                                \
  template <class T>                                         \
  INLINE Vec<T> operator op(Vec<T> a, Vec<T> b) {            \
    for (int i = 0; i < kLanes<T>; ++i) a[i] = a[i] op b[i]; \
    return a;                                                \
  }                                                          \
  template <class T>                                         \
  INLINE Vec<T> operator op(T a, Vec<T> b) {                 \
    for (int i = 0; i < kLanes<T>; ++i) b[i] = a op b[i];    \
    return b;                                                \
  }
MARSADMM_OPERATOR(+)
MARSADMM_OPERATOR(-)
MARSADMM_OPERATOR(*)
MARSADMM_OPERATOR(/)

template <class T>
INLINE Vec<T> larger(Vec<T> a, Vec<T> b) {
  for (int i = 0; i < kLanes<T>; ++i) a[i] = std::max(a[i], b[i]);
  return a;
}

template <class T>
INLINE Vec<T> unless_zero(Vec<T> test, Vec<T> value) {
  for (int i = 0; i < kLanes<T>; ++i) value[i] = test[i] != 0 ? value[i] : 0;
  return value;
}
#endif

template <class T>
INLINE Vec<T> splat(T value) {
  return value - Vec<T>{};
}

// The address may lie past the end, and so is not formed as a pointer.
template <class T>
INLINE void prefetch([[maybe_unused]] const T* from, [[maybe_unused]] Index ahead) {
#ifdef __GNUC__
  __builtin_prefetch(
      reinterpret_cast<void*>(reinterpret_cast<std::size_t>(from) + ahead * sizeof(T)), 0, 2);
#endif
}

// Calls with this tag in place of a number of lanes move whole vectors.
struct Whole {};

template <class T>
INLINE Vec<T> load(const T* from, Whole = {}) {
  Vec<T> v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class T>
INLINE void store(T* to, Vec<T> v, Whole = {}) {
  std::memcpy(to, &v, sizeof v);
}

// Given a number of lanes, load and store touch only that many entries, and the other lanes read as
// 0.
#if MARSADMM_VECTOR_BYTES == 64
INLINE __mmask16 first(int lanes) { return static_cast<__mmask16>((1u << lanes) - 1); }
INLINE Vec<float> load(const float* from, int lanes) {
  return _mm512_maskz_loadu_ps(first(lanes), from);
}
INLINE Vec<double> load(const double* from, int lanes) {
  return _mm512_maskz_loadu_pd(static_cast<__mmask8>(first(lanes)), from);
}
INLINE void store(float* to, Vec<float> v, int lanes) {
  _mm512_mask_storeu_ps(to, first(lanes), v);
}
INLINE void store(double* to, Vec<double> v, int lanes) {
  _mm512_mask_storeu_pd(to, static_cast<__mmask8>(first(lanes)), v);
}
INLINE Vec<float> root(Vec<float> v) { return _mm512_maskz_sqrt_ps(0xffff, v); }
INLINE Vec<double> root(Vec<double> v) { return _mm512_maskz_sqrt_pd(0xff, v); }
#elif MARSADMM_VECTOR_BYTES == 32
INLINE __m256i first(int words) {
  return _mm256_cmpgt_epi32(_mm256_set1_epi32(words), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
INLINE Vec<float> load(const float* from, int lanes) {
  return _mm256_maskload_ps(from, first(lanes));
}
INLINE Vec<double> load(const double* from, int lanes) {
  return _mm256_maskload_pd(from, first(2 * lanes));
}
INLINE void store(float* to, Vec<float> v, int lanes) { _mm256_maskstore_ps(to, first(lanes), v); }
INLINE void store(double* to, Vec<double> v, int lanes) {
  _mm256_maskstore_pd(to, first(2 * lanes), v);
}
INLINE Vec<float> root(Vec<float> v) { return _mm256_sqrt_ps(v); }
INLINE Vec<double> root(Vec<double> v) { return _mm256_sqrt_pd(v); }
#else
template <class T>
INLINE Vec<T> load(const T* from, int lanes) {
  Vec<T> v{};
  for (int i = 0; i < kLanes<T>; ++i) v[i] = i < lanes ? from[i] : 0;
  return v;
}
template <class T>
INLINE void store(T* to, Vec<T> v, int lanes) {
  for (int i = 0; i < kLanes<T>; ++i)
    if (i < lanes) to[i] = v[i];
}
template <class V>
INLINE V root(V v) {
  for (int i = 0; i < static_cast<int>(sizeof v / sizeof v[0]); ++i) v[i] = std::sqrt(v[i]);
  return v;
}
#endif

// Booleans as 0 and 1.
template <class T, class Lanes>
INLINE Vec<T> load_flags(const unsigned char* from, Lanes lanes) {
  int present = kLanes<T>;
  if constexpr (!std::is_same_v<Lanes, Whole>) present = lanes;
  T flags[kLanes<T>] = {};
  for (int i = 0; i < present; ++i) flags[i] = static_cast<T>(static_cast<int>(from[i]));
  return load(+flags);
}

#if MARSADMM_VECTOR_BYTES == 64
template <>
INLINE Vec<float> load_flags<float>(const unsigned char* from, Whole) {
  const __m128i bytes = _mm_loadu_si128(reinterpret_cast<const __m128i*>(from));
  return _mm512_maskz_cvtepi32_ps(0xffff, _mm512_maskz_cvtepu8_epi32(0xffff, bytes));
}
#elif MARSADMM_VECTOR_BYTES == 32
template <>
INLINE Vec<float> load_flags<float>(const unsigned char* from, Whole) {
  const __m128i bytes = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(from));
  return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(bytes));
}
#endif

template <class T>
INLINE T total(Vec<T> v) {
#if MARSADMM_VECTOR_BYTES > 16
  typedef T Part __attribute__((vector_size(16)));
  Part parts[MARSADMM_VECTOR_BYTES / 16];
  std::memcpy(parts, &v, sizeof v);
  Part w = parts[0] + parts[1];
  if constexpr (MARSADMM_VECTOR_BYTES == 64) w = w + (parts[2] + parts[3]);
#else
  Vec<T> w = v;
#endif
  if constexpr (sizeof(T) == 4) {
    return (w[0] + w[2]) + (w[1] + w[3]);
  } else {
    return w[0] + w[1];
  }
}

// Calls body(i, lanes) for each vector of the entries from begin to end.
template <class T, class Body>
INLINE void each_vector(Index begin, Index end, Body body) {
  Index i = begin;
  for (; i + kLanes<T> <= end; i += kLanes<T>) body(i, Whole{});
  if (i < end) body(i, static_cast<int>(end - i));
}

}  // namespace
}  // namespace marsadmm
