// The manifolds' operations on one n x p matrix. _geometry/ has the formulas.
#pragma once

#include "square.h"

namespace marsadmm {
namespace {

constexpr double kLongestMove = 0.8;    // as in _geometry/stiefel.py
constexpr Index kWidestLevelled = 128;  // as in _geometry/stiefel.py
constexpr double kLargestDrift = 1e-4;  // as in _geometry/canonical.py

struct Quintic {
  double first, third, fifth;
};
// As in _geometry/stiefel.py.
constexpr Quintic kNewtonSchulz[] = {
    {8.2186, -23.72, 17.2185}, {3.8833, -2.8411, 0.5331}, {3.1668, -2.3316, 0.4773}};

template <class T>
struct Matrix {
  int geometry;
  Index n, p;
  bool column_major;
  int threads;

  Index size() const { return n * p; }

  // Whether each thread keeps to its own columns in every pass, so that they stay in its cache.
  bool splits_columns() const {
    return geometry == kSphere && !column_major && threads > 1 && p >= 64 * threads;
  }

  // Calls body(part, begin, end) for runs of entries. One thread has all the runs of a part.
  template <class Body>
  INLINE void runs(Body body) const {
    const bool by_columns = splits_columns();
    split(threads, by_columns ? p : size(), [&](Index part, Index begin, Index end) {
      for (Index row = 0; row < (by_columns ? n : 1); ++row)
        body(part, row * p + begin, row * p + end);
    });
  }

  // Calls body(i, lanes) for all vectors of entries.
  template <class Body>
  INLINE void entrywise(Body body) const {
    runs([&](Index, Index begin, Index end) { sweep(body, begin, end); });
  }

  template <class Body>
  static FLAT void sweep(const Body& body, Index begin, Index end) {
    const Body own = body;  // a local copy cannot alias the tensors, and so stays in registers
    each_vector<T>(begin, end, own);
  }

  // out = A'B. With A = B, only the upper triangle is sure to be set.
  void inner(const T* a, const T* b, T* out, Scratch scratch) const {
    T* const others = scratch.take<T>((threads - 1) * p * p);
    split(threads, n, [&](Index part, Index begin, Index end) {
      T* const sum = part ? others + (part - 1) * p * p : out;
      std::fill(sum, sum + p * p, T(0));
      if (column_major) return dots(a + begin, b + begin, n, p, end - begin, sum, a == b);
      const Shape shape = a == b ? kUpperResult : kFull;
      multiply<T>({a + begin * p, 1, p, b + begin * p, p, sum, p, 1, true, shape}, 0, p, p,
                  end - begin);
    });
    for (int part = 1; part < threads; ++part)
      add_row(out, others + (part - 1) * p * p, T(1), p * p);
  }

  // out = scale A S, added to out if `add`. `by_columns` says that `s` holds S's transpose, which
  // only a column-major matrix takes.
  void combine(const T* a, const T* s, T* out, T scale, bool add, bool upper = false,
               bool by_columns = false) const {
    split(threads, n, [&](Index, Index begin, Index end) {
      if (!column_major) {
        return multiply<T>({a, p, 1, s, p, out, p, scale, add, upper ? kUpperB : kFull}, begin, end,
                           p, p);
      }
      multiply<T>({s, by_columns ? p : 1, by_columns ? 1 : p, a + begin, n, out + begin, n, scale,
                   add, upper ? kLowerA : kFull},
                  0, p, end - begin, p);
    });
  }

  static INLINE T dot(const T* a, const T* b, Index size) {
    Vec<T> sums[4] = {};  // so that no addition waits for the last
    Index start = 0;
    for (; start + 4 * kLanes<T> <= size; start += 4 * kLanes<T>) {
      UNROLLED for (int s = 0; s < 4; ++s) {
        sums[s] = sums[s] + load(a + start + s * kLanes<T>) * load(b + start + s * kLanes<T>);
      }
    }
    each_vector<T>(start, size, [&](Index i, auto lanes) {
      sums[0] = sums[0] + load(a + i, lanes) * load(b + i, lanes);
    });
    return total<T>((sums[0] + sums[1]) + (sums[2] + sums[3]));
  }

  // The inner product of each column of A with that of B, in stretches that keep rounding small.
  void column_dots(const T* a, const T* b, T* out) const {
    split(threads, p, [&](Index, Index begin, Index end) {
      if (column_major) return dots_along(a, b, out, n, begin, end);
      std::fill(out + begin, out + end, T(0));
      for (Index top = 0; top < n; top += 4) {
        const Index rows = std::min<Index>(4, n - top), row = p;
        sweep(
            [=](Index j, auto lanes) {
              Vec<T> sum{};
              for (Index i = top; i < top + rows; ++i)
                sum = sum + load(a + i * row + j, lanes) * load(b + i * row + j, lanes);
              store(out + j, load(out + j, lanes) + sum, lanes);
            },
            begin, end);
      }
    });
  }

  static void dots_along(const T* a, const T* b, T* out, Index n, Index begin, Index end) {
    constexpr Index kStretch = 1024;
    for (Index j = begin; j < end; ++j) {
      double sum = 0;
      for (Index i = j * n; i < (j + 1) * n; i += kStretch)
        sum += dot(a + i, b + i, std::min(kStretch, (j + 1) * n - i));
      out[j] = static_cast<T>(sum);
    }
  }

  // Calls body(i, lanes, factors) for all vectors, with the factor of each entry's column.
  template <class Body>
  void with_columns(const T* factors, Body body) const {
    const bool by_columns = splits_columns();
    split(threads, column_major || by_columns ? p : n, [&](Index, Index begin, Index end) {
      by_columns ? with_lines(factors, body, 0, n, begin, end)
                 : with_lines(factors, body, begin, end, 0, p);
    });
  }

  template <class Body>
  FLAT void with_lines(const T* factors, const Body body, Index begin, Index end, Index left,
                       Index right) const {
    const Index length = column_major ? n : p;
    for (Index line = begin; line < end; ++line) {
      if (column_major) {
        const Vec<T> factor = splat(factors[line]);
        each_vector<T>(line * length, (line + 1) * length,
                       [&](Index i, auto lanes) { body(i, lanes, factor); });
      } else {
        each_vector<T>(left, right, [&](Index j, auto lanes) {
          body(line * length + j, lanes, load(factors + j, lanes));
        });
      }
    }
  }

  // u = the Riemannian gradient at x for u.
  void project(const T* x, T* u, Scratch scratch) const {
    if (geometry == kPlain) return;
    if (geometry == kSphere) {
      T* const along = scratch.take<T>(p);
      column_dots(x, u, along);
      return with_columns(along, [=](Index i, auto lanes, Vec<T> factor) {
        store(u + i, load(u + i, lanes) - factor * load(x + i, lanes), lanes);
      });
    }
    T* const s = scratch.take<T>(p * p);
    inner(u, x, s, scratch);
    if (geometry == kStiefel) symmetrize(s, p);
    combine(x, s, u, -1, true, false, geometry == kStiefel);
  }

  // x = R_x(scale u), and v, if given, is carried along. u is overwritten.
  void retract(T* x, T* u, T scale, T* v, Scratch scratch) const {
    if (geometry == kCanonical) {
      entrywise([=](Index i, auto lanes) { store(u + i, scale * load(u + i, lanes), lanes); });
      return rotate(x, u, x, v, scratch), settle(x, u, scratch);
    }
    T* const z = geometry == kStiefel ? u : x;
    entrywise([=](Index i, auto lanes) {
      store(z + i, load(x + i, lanes) + scale * load(u + i, lanes), lanes);
    });
    if (geometry == kStiefel) orthonormalize(z, x, scratch);
    if (geometry == kSphere) normalize(x, scratch);
    if (v) project(x, v, scratch);
  }

  // As retract on Stiefel, for a u of the given length that need not be tangent.
  void retract_any(T* x, T* u, T scale, double length, Scratch scratch) const {
    const double move = std::abs(scale) * length;
    if (geometry == kStiefel && move > kLongestMove) scale *= static_cast<T>(kLongestMove / move);
    if (geometry != kStiefel || p > kWidestLevelled) return retract(x, u, scale, nullptr, scratch);
    entrywise([=](Index i, auto lanes) {
      store(u + i, load(x + i, lanes) + scale * load(u + i, lanes), lanes);
    });
    level(u, x, scratch);
  }

  // u = about its polar factor, with the given norm.
  void orthogonalise(T* u, T* spare, double length, Scratch scratch) const {
    T *const gram = scratch.take<T>(p * p), *const polynomial = scratch.take<T>(p * p);
    const Matrix square{geometry, p, p, false, threads};
    T *from = spare, *to = u;
    resize(u, from, 1);
    for (const Quintic& q : kNewtonSchulz) {
      inner(from, from, gram, scratch);
      mirror(gram, p);
      square.inner(gram, gram, polynomial, scratch);
      mirror(polynomial, p);
      square.entrywise([=](Index i, auto lanes) {
        const Vec<T> third = T(q.third) * load(gram + i, lanes);
        store(polynomial + i, third + T(q.fifth) * load(polynomial + i, lanes), lanes);
      });
      for (Index i = 0; i < p; ++i) polynomial[i * p + i] += T(q.first);
      combine(from, polynomial, to, 1, false, false, true);
      std::swap(from, to);
    }
    resize(from, u, length);
  }

  // Carries v from `start` to `end` by the rotation of U = 2 end (I + start' end)^-1.
  void transport(const T* start, const T* end, T* v, Scratch scratch) const {
    T *const u = scratch.take<T>(size()), *const s = scratch.take<T>(p * p);
    T* const system = scratch.take<T>(2 * p * p);
    inner(start, end, s, scratch);
    for (Index i = 0; i < p; ++i) {
      for (Index j = 0; j < p; ++j) {
        system[2 * i * p + j] = s[i * p + j] + T(i == j);
        system[2 * i * p + p + j] = T(i == j);
      }
    }
    solve(system, p, 2 * p);
    for (Index i = 0; i < p; ++i) std::copy_n(system + 2 * i * p + p, p, s + i * p);
    combine(end, s, u, 2, false);
    rotate(start, u, nullptr, v, scratch);
  }

  // How far x is from the manifold, as Geometry.violation finds it.
  double violation(const T* x, Scratch scratch) const {
    if (geometry == kPlain) return 0;
    T* const values = scratch.take<T>(p);
    double found = 0;
    if (geometry == kSphere) {
      column_dots(x, x, values);
      for (Index j = 0; j < p; ++j) found = std::max(found, std::abs(values[j] - 1.0));
      return found;
    }
    T* const back = scratch.take<T>(p);
    for (Index j = 0; j < p; ++j)
      values[j] = static_cast<T>(0.5 + (j * 37 % 64) / 128.0), back[j] = 0;
    constexpr Index kStretch = 1024;
    T image[kStretch];
    for (Index top = 0; top < n; top += kStretch) {
      const Index rows = std::min(kStretch, n - top);
      if (column_major) {
        multiply<T>({values, 0, 1, x + top, n, image, 0, 1, false, kFull}, 0, 1, rows, p);
        for (Index j = 0; j < p; ++j) back[j] += dot(x + j * n + top, image, rows);
      } else {
        std::fill_n(image, rows, T(0));
        for (Index i = 0; i < rows; i += kDotRows)
          any_dot_tile<T>(rows - i, 1, x + (top + i) * p, values, p, p, image + i, 1);
        multiply<T>({image, 0, 1, x + top * p, p, back, 0, 1, true, kFull}, 0, 1, p, rows);
      }
    }
    for (Index j = 0; j < p; ++j) found = std::max<double>(found, std::abs(back[j] - values[j]));
    return found;
  }

 private:
  // to = from, with the given norm, unless it is 0.
  void resize(const T* from, T* to, double length) const {
    double squares = 0;
    for (Index i = 0; i < size(); i += 1024)
      squares += dot(from + i, from + i, std::min<Index>(1024, size() - i));
    const T factor = static_cast<T>(squares > 0 ? length / std::sqrt(squares) : 0);
    entrywise([=](Index i, auto lanes) { store(to + i, factor * load(from + i, lanes), lanes); });
  }

  void normalize(T* x, Scratch scratch) const {
    T* const factors = scratch.take<T>(p);
    column_dots(x, x, factors);
    each_vector<T>(0, p, [&](Index j, auto lanes) {
      store(factors + j, T(1) / root(load(factors + j, lanes)), lanes);
    });
    with_columns(factors, [=](Index i, auto lanes, Vec<T> factor) {
      store(x + i, factor * load(x + i, lanes), lanes);
    });
  }

  // q = the Q of z = QR, through the Cholesky factor of z'z.
  void orthonormalize(const T* z, T* q, Scratch scratch) const {
    T* const gram = scratch.take<T>(p * p);
    inner(z, z, gram, scratch);
    T* const inverse = scratch.take<T>(p * p);
    inverse_cholesky(gram, inverse, p, threads, scratch);
    if (!column_major) transpose(inverse, p, gram, p, p, p);
    combine(z, column_major ? inverse : gram, q, 1, false, true, column_major);
  }

  // q = the Q of z L, where L is the first-order inverse root of z'z.
  void level(const T* z, T* q, Scratch scratch) const {
    T *const gram = scratch.take<T>(p * p), *const l = scratch.take<T>(p * p);
    T *const first = scratch.take<T>(p * p), *const second = scratch.take<T>(p * p);
    const auto product = [&](const T* a, const T* b, T* out) {
      multiply<T>({a, p, 1, b, p, out, p, 1, false, kFull}, 0, p, p, p);
    };
    inner(z, z, gram, scratch);
    mirror(gram, p);
    std::copy_n(gram, p * p, l);
    for (Index i = 0; i < p; ++i) l[i * p + i] -= 1;
    const T factor = T(-0.5) / std::max(std::sqrt(dot(l, l, p * p)), T(1));
    each_vector<T>(0, p * p,
                   [=](Index i, auto lanes) { store(l + i, factor * load(l + i, lanes), lanes); });
    for (Index i = 0; i < p; ++i) l[i * p + i] += 1;
    product(gram, l, first);
    product(l, first, second);
    inverse_cholesky(second, first, p, 1, scratch);
    product(first, l, second);  // (L R^-1)'
    if (!column_major) transpose(second, p, first, p, p, p);
    combine(z, column_major ? second : first, q, 1, false, false, column_major);
  }

  // Applies the Cayley rotation of U X' - X U' to `moved`, which is null or x, and to v if given.
  void rotate(const T* x, const T* u, T* moved, T* v, Scratch scratch) const {
    const Index targets = (moved != nullptr) + (v != nullptr), width = (2 + targets) * p;
    T *const system = scratch.take<T>(2 * p * width), *const s = scratch.take<T>(p * p);
    // Woodbury: the change of V is [X U] (I - D'[X U] / 2)^-1 D'V, where D = [-U X].
    const T* const right[] = {x, u, moved ? x : v, v};
    for (Index row = 0; row < 2; ++row) {
      for (Index column = 0; column < 2 + targets; ++column) {
        const T* const left = row ? x : u;
        T* const block = system + row * p * width + column * p;
        const bool known = column == 2 && moved;
        if (!known) inner(left, right[column], s, scratch);
        const T factor = T(row ? 1 : -1) * T(column < 2 ? -0.5 : 1);
        for (Index i = 0; i < p; ++i) {
          for (Index j = 0; j < p; ++j) {
            const bool mirrored = left == right[column] && j < i;
            block[i * width + j] = known ? -2 * block[i * width + j - 2 * p]
                                         : factor * s[mirrored ? j * p + i : i * p + j];
          }
        }
      }
    }
    for (Index i = 0; i < 2 * p; ++i) system[i * width + i] += 1;
    solve(system, 2 * p, width);
    auto add_change = [&](Index column, T* to) {
      for (Index row = 0; row < 2; ++row) {
        for (Index i = 0; i < p; ++i)
          std::copy_n(system + (row * p + i) * width + column * p, p, s + i * p);
        combine(row ? u : x, s, to, 1, true);
      }
    };
    if (v) add_change(1 + targets, v);
    if (!moved) return;
    T* const result = scratch.take<T>(size());
    std::copy_n(x, size(), result);
    add_change(2, result);
    std::copy_n(result, size(), moved);
  }

  // One Newton step towards X'X = I. In double precision the drift is negligible.
  void settle(T* x, T* spare, Scratch scratch) const {
    if (sizeof(T) == 8) return;
    T* const drift = scratch.take<T>(p * p);
    std::copy_n(x, size(), spare);
    inner(x, spare, drift, scratch);
    for (Index i = 0; i < p; ++i) drift[i * p + i] -= 1;
    for (Index i = 0; i < p * p; ++i)
      drift[i] = std::clamp(drift[i], T(-kLargestDrift), T(kLargestDrift));
    combine(spare, drift, x, T(-0.5), true);
  }
};

}  // namespace
}  // namespace marsadmm
