// Matrix products, in tiles that fit the registers.
#pragma once

#include "team.h"
#include "vector.h"

namespace marsadmm {
namespace {

constexpr int kTileVectors = MARSADMM_VECTOR_BYTES == 64 ? 4 : 3;
constexpr int kTileSums = MARSADMM_VECTOR_BYTES == 64 ? 24 : 12;
constexpr Index kPanelBytes =
    MARSADMM_VECTOR_BYTES == 64 ? 32768 : 24576;  // of B stay in the first cache
constexpr Index kBand = 120;                      // and so many rows of A in the second

// Which entries of an operand or a result matter. The others are zero, or never read.
enum Shape { kFull, kUpperResult, kUpperB, kLowerA };

// C = scale A B, added to C if `add`. The rows of B and C are contiguous.
template <class T>
struct Product {
  const T* a;
  Index a_row, a_column;  // strides
  const T* b;
  Index b_row;
  T* c;
  Index c_row;
  T scale;
  bool add;
  Shape shape;
};

// The last vector starts at column `end`. It may overlap the one before it, which then has the same
// results: on some processors that is far faster than a partial store.
template <class T, int Rows, int Vectors, class Count>
void tile(const Product<T>& m, Index depth, Index end, Count last) {
  Vec<T> sum[Rows][Vectors];
  UNROLLED for (int r = 0; r < Rows; ++r) {
    UNROLLED for (int v = 0; v < Vectors; ++v) sum[r][v] = Vec<T>{};
  }
  const T *a = m.a, *b = m.b;
  const Index a_row = m.a_row, a_column = m.a_column, b_row = m.b_row, c_row = m.c_row;
  for (Index k = 0; k < depth; ++k) {
    Vec<T> row[Vectors];
    UNROLLED for (int v = 0; v < Vectors - 1; ++v) row[v] = load(b + k * b_row + v * kLanes<T>);
    row[Vectors - 1] = load(b + k * b_row + end, last);
    UNROLLED for (int r = 0; r < Rows; ++r) {
      const Vec<T> entry = splat(a[r * a_row + k * a_column]);
      UNROLLED for (int v = 0; v < Vectors; ++v) sum[r][v] = sum[r][v] + entry * row[v];
    }
  }
  // All loads come before all stores: a load would wait for a partial store next to it.
  T* const c = m.c;
  UNROLLED for (int r = 0; r < Rows; ++r) {
    UNROLLED for (int v = 0; v < Vectors; ++v) {
      const T* old = c + r * c_row;
      sum[r][v] = m.scale * sum[r][v];
      if (m.add)
        sum[r][v] =
            sum[r][v] + (v < Vectors - 1 ? load(old + v * kLanes<T>) : load(old + end, last));
    }
  }
  UNROLLED for (int r = 0; r < Rows; ++r) {
    UNROLLED for (int v = 0; v < Vectors - 1; ++v) store(c + r * c_row + v * kLanes<T>, sum[r][v]);
    store(c + r * c_row + end, sum[r][Vectors - 1], last);
  }
}

// Narrow tiles are taller, so that enough sums are in flight.
constexpr int tallest(int vectors) { return vectors == 1 ? 10 : std::min(kTileSums / vectors, 6); }

// Picks the tile for a size that is known only at run time.
template <class T, int Vectors = kTileVectors, int Rows = tallest(Vectors)>
INLINE void any_tile(const Product<T>& m, Index rows, Index columns, Index depth) {
  if constexpr (Vectors > 1 && Rows == tallest(Vectors)) {
    if (columns <= (Vectors - 1) * kLanes<T>)
      return any_tile<T, Vectors - 1>(m, rows, columns, depth);
  }
  if constexpr (Rows > 1) {
    if (rows < Rows) return any_tile<T, Vectors, Rows - 1>(m, rows, columns, depth);
  }
  if constexpr (Vectors == 1) {
    if (columns < kLanes<T>) return tile<T, Rows, 1>(m, depth, 0, static_cast<int>(columns));
  }
  tile<T, Rows, Vectors>(m, depth, columns - kLanes<T>, Whole{});
}

// Copies `rows` runs of `width` entries, which must fit into `to_row` as whole vectors.
template <class T>
INLINE void pack(const T* from, Index from_row, T* to, Index to_row, Index rows, Index width) {
  for (Index r = 0; r < rows; ++r) {
    each_vector<T>(0, width, [&](Index i, auto count) {
      store(to + r * to_row + i, load(from + r * from_row + i, count));
    });
  }
}

// The rows of C from `top` to `bottom`.
template <class T>
void multiply(const Product<T>& m, Index top, Index bottom, Index columns, Index depth) {
  constexpr Index kWidth = kTileVectors * kLanes<T>, kNear = 512 / sizeof(T), kBandRow = kBand + 24;
  constexpr Index kDepth = std::min<Index>(kPanelBytes / kWidth, 1024) / sizeof(T);
  // Rows that lie far apart would evict one another from the cache, and so are packed.
  alignas(64) T panel[kDepth * kWidth], block[kDepth * kBandRow];
  for (Index band = top; band < bottom; band += kBand) {
    const Index end = std::min(band + kBand, bottom);
    for (Index k = 0; k < depth; k += kDepth) {
      Product<T> t = m;
      const T* a = m.a + band * m.a_row + k * m.a_column;
      if (m.a_row == 1 && m.a_column > kNear && columns > 2 * kWidth) {
        pack(a, m.a_column, block, kBandRow, std::min(kDepth, depth - k), end - band);
        a = block, t.a_column = kBandRow;
      }
      t.add = m.add || k > 0;
      for (Index j = 0, width; j < columns; j += width) {
        width = std::min(kWidth, columns - j);
        if (columns - j > kWidth && columns - j <= kWidth + kLanes<T>) width -= kLanes<T>;
        Index deep = std::min(kDepth, depth - k);
        if (m.shape == kUpperB) deep = std::min(deep, j + width - k);
        if (m.shape == kLowerA) deep = std::min(deep, end - k);
        const Index rows_end = m.shape == kUpperResult ? std::min(end, j + width) : end;
        if (deep <= 0 || rows_end <= band) continue;
        t.b = m.b + k * m.b_row + j, t.b_row = m.b_row;
        if (m.b_row > kNear && rows_end - band > 24) {
          pack(t.b, m.b_row, panel, kWidth, deep, width);
          t.b = panel, t.b_row = kWidth;
        }
        const Index height = tallest(static_cast<int>((width + kLanes<T> - 1) / kLanes<T>));
        for (Index i = band; i < rows_end; i += height) {
          const Index rows = std::min(height, rows_end - i);
          const Index own = m.shape == kLowerA ? std::min(deep, i + rows - k) : deep;
          t.a = a + (i - band) * m.a_row;
          t.c = m.c + i * m.c_row + j;
          if (own > 0) any_tile(t, rows, width, own);
        }
      }
    }
  }
}

// c[i, j] += <row i of a, row j of b>, for long rows and few of them.
template <class T, int Rows, int Columns>
void dot_tile(const T* a, const T* b, Index stride, Index depth, T* c, Index c_row) {
  Vec<T> sum[Rows][Columns];
  UNROLLED for (int i = 0; i < Rows; ++i) {
    UNROLLED for (int j = 0; j < Columns; ++j) sum[i][j] = Vec<T>{};
  }
  each_vector<T>(0, depth, [&](Index k, auto count) {
    Vec<T> right[Columns];
    UNROLLED for (int j = 0; j < Columns; ++j) right[j] = load(b + j * stride + k, count);
    UNROLLED for (int i = 0; i < Rows; ++i) {
      const Vec<T> left = load(a + i * stride + k, count);
      UNROLLED for (int j = 0; j < Columns; ++j) sum[i][j] = sum[i][j] + left * right[j];
    }
  });
  UNROLLED for (int i = 0; i < Rows; ++i) {
    UNROLLED for (int j = 0; j < Columns; ++j) c[i * c_row + j] += total<T>(sum[i][j]);
  }
}

constexpr int kDotRows = 4, kDotColumns = MARSADMM_VECTOR_BYTES == 64 ? 5 : 3;

template <class T, int Rows = kDotRows, int Columns = kDotColumns>
INLINE void any_dot_tile(Index rows, Index columns, const T* a, const T* b, Index stride,
                         Index depth, T* c, Index c_row) {
  if constexpr (Rows > 1 && Columns == kDotColumns) {
    if (rows < Rows) return any_dot_tile<T, Rows - 1>(rows, columns, a, b, stride, depth, c, c_row);
  }
  if constexpr (Columns > 1) {
    if (columns < Columns)
      return any_dot_tile<T, Rows, Columns - 1>(rows, columns, a, b, stride, depth, c, c_row);
  }
  dot_tile<T, Rows, Columns>(a, b, stride, depth, c, c_row);
}

// C += A B' for p rows each. With `upper`, C's lower triangle may be left out.
template <class T>
void dots(const T* a, const T* b, Index stride, Index p, Index depth, T* c, bool upper) {
  constexpr Index kStretch = 4096 / sizeof(T);
  for (Index k = 0; k < depth; k += kStretch) {
    for (Index band = 0; band < p; band += kBand) {
      for (Index j = 0; j < p; j += kDotColumns) {
        const Index end = std::min(band + kBand, upper ? std::min(p, j + kDotColumns) : p);
        for (Index i = band; i < end; i += kDotRows) {
          any_dot_tile(p - i, p - j, a + i * stride + k, b + j * stride + k, stride,
                       std::min(kStretch, depth - k), c + i * p + j, p);
        }
      }
    }
  }
}

}  // namespace
}  // namespace marsadmm
