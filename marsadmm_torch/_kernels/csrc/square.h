// Factorisations of small square matrices, stored by rows.
#pragma once

#include "products.h"

namespace marsadmm {
namespace {

// to += scale * from
template <class T>
INLINE void add_row(T* to, const T* from, T scale, Index size) {
  each_vector<T>(0, size, [&](Index i, auto count) {
    store(to + i, load(to + i, count) + scale * load(from + i, count), count);
  });
}

// to = the transpose of from
template <class T>
void transpose(const T* from, Index from_row, T* to, Index to_row, Index rows, Index columns) {
  for (Index top = 0; top < rows; top += 8) {
    for (Index j = 0; j < columns; ++j) {
      for (Index i = top; i < std::min(top + 8, rows); ++i)
        to[j * to_row + i] = from[i * from_row + j];
    }
  }
}

// a = (a + a') / 2
template <class T>
void symmetrize(T* a, Index p) {
  for (Index top = 0; top < p; top += 8) {
    for (Index j = top + 1; j < p; ++j) {
      for (Index i = top; i < std::min(top + 8, j); ++i) {
        a[i * p + j] = a[j * p + i] = (a[i * p + j] + a[j * p + i]) / 2;
      }
    }
  }
}

// Copies the upper triangle to the lower.
template <class T>
void mirror(T* a, Index p) {
  for (Index top = 0; top < p; top += 8) {
    for (Index j = top + 1; j < p; ++j) {
      for (Index i = top; i < std::min(top + 8, j); ++i) a[j * p + i] = a[i * p + j];
    }
  }
}

constexpr Index kBlock = 16;

// Row reduction of [A | I] leaves [R | R'^-1], where A = R'R. This does it for one diagonal block,
// in rows of fixed length that need no partial vectors.
template <class T>
void reduce_block(const T* a, T* inverse, Index stride, Index size) {
  alignas(64) T rows[kBlock][2 * kBlock] = {};
  for (Index i = 0; i < size; ++i) {
    for (Index j = i; j < size; ++j) rows[i][j] = a[i * stride + j];
    rows[i][kBlock + i] = 1;
  }
  for (Index i = 0; i < size; ++i) {
    const T reciprocal = 1 / rows[i][i];
    for (Index r = i + 1; r < size; ++r) {
      add_row(rows[r], rows[i], -rows[i][r] * reciprocal, 2 * kBlock);
    }
    const T scale = std::sqrt(reciprocal);
    for (Index j = 0; j < size; ++j) inverse[i * stride + j] = scale * rows[i][kBlock + j];
  }
}

// The lower triangular R'^-1, from the upper triangle of A = R'R, which is overwritten.
template <class T>
void inverse_cholesky(T* a, T* inverse, Index p, int threads, Scratch scratch) {
  constexpr Index kStrip = 3 * kBlock;
  T* const rest = scratch.take<T>(kBlock * p);
  std::fill(inverse, inverse + p * p, T(0));
  for (Index top = 0; top < p; top += kBlock) {
    const Index size = std::min(kBlock, p - top), after = top + size;
    T *const rows = a + top * p, *const own = inverse + top * p;
    // Take off what the rows above explain, in strips of the inverse's columns and of A's.
    const Index left = (top + kStrip - 1) / kStrip, right = (p - top + kStrip - 1) / kStrip;
    share(top > 2 * kStrip ? threads : 1, top ? left + right : 0, [&](Index strip) {
      if (strip < left) {
        const Index j = strip * kStrip;
        multiply<T>({a + j * p + top, 1, p, inverse + j * p + j, p, rest + j, p, -1, false, kFull},
                    0, size, std::min(kStrip, top - j), top - j);
      } else {
        const Index j = top + (strip - left) * kStrip;
        multiply<T>({a + top, 1, p, a + j, p, rows + j, p, -1, true, kFull}, 0, size,
                    std::min(kStrip, p - j), top);
      }
    });
    reduce_block(rows + top, own + top, p, size);
    for (Index i = 0; i < size; ++i)
      std::copy(rows + i * p + after, rows + (i + 1) * p, rest + i * p + after);
    multiply<T>({own + top, p, 1, rest, p, own, p, 1, false, kFull}, 0, size, top, size);
    multiply<T>({own + top, p, 1, rest + after, p, rows + after, p, 1, false, kFull}, 0, size,
                p - after, size);
  }
}

// Turns the rows of [A | B] into those of [. | A^-1 B], with partial pivoting.
template <class T>
void solve(T* rows, Index size, Index width) {
  for (Index i = 0; i < size; ++i) {
    Index best = i;
    for (Index r = i + 1; r < size; ++r) {
      if (std::abs(rows[r * width + i]) > std::abs(rows[best * width + i])) best = r;
    }
    T* const pivot = rows + i * width;
    if (best != i) std::swap_ranges(pivot, pivot + width, rows + best * width);
    const T reciprocal = 1 / pivot[i];
    for (Index j = i; j < width; ++j) pivot[j] *= reciprocal;
    for (Index r = 0; r < size; ++r) {
      if (r != i) add_row(rows + r * width + i, pivot + i, -rows[r * width + i], width - i);
    }
  }
}

}  // namespace
}  // namespace marsadmm
