// Products of small matrices whose long axis is a whole number of vectors. Each works on a tile of
// the result that stays in registers.
#pragma once

#include "arrays.h"

constexpr int TILE = WIDTH > 8 ? 4 : 3;  // rows of a tile, for 32 registers or 16. It has 4 columns

// Calls `work` with `n`, which is from 1 to `MOST`, as a number that is known when compiling.
template <int MOST, class Work>
void with_constant(int64_t n, Work work) {
  if constexpr (MOST > 1) {
    if (n < MOST) return with_constant<MOST - 1>(n, work);
  }
  work(std::integral_constant<int, MOST>{});
}

// Some rows of `length` numbers, one after another.
struct Rows {
  const float* values;
  int64_t n, length;

  const float* row(int64_t i) const { return values + std::min(i, n - 1) * length; }
};

// Writes, for `N` rows of `left` from `i` on, the dot products with four of `right` from `j` on.
template <int N, class Weigh>
void tile_of_dots(Rows left, int64_t i, Rows right, int64_t j, Weigh weigh, float* out) {
  Floats sums[N][4] = {};
  const float* columns[4] = {right.row(j), right.row(j + 1), right.row(j + 2), right.row(j + 3)};
  const float* const first = left.row(i);
  for (int64_t at = 0; at < left.length; at += WIDTH) {
    Floats factors[N];
    for (int a = 0; a < N; a++) factors[a] = weigh(load(first + a * left.length + at), at);
    for (int b = 0; b < 4; b++) {
      const Floats column = load(columns[b] + at);
      for (int a = 0; a < N; a++) sums[a][b] += factors[a] * column;
    }
  }
  for (int a = 0; a < N; a++) four_totals(sums[a], out + (i + a) * right.n + j, right.n - j);
}

// `left` times the transpose of `right`.
inline void times_transpose(Rows left, Rows right, float* out) {
  for (int64_t i = 0; i < left.n; i += TILE) {
    with_constant<TILE>(left.n - i, [&](auto n) {
      for (int64_t j = 0; j < right.n; j += 4)
        tile_of_dots<n>(left, i, right, j, [](Floats values, int64_t) { return values; }, out);
    });
  }
}

// `rows` times diag(`weight`) times their transpose.
inline void weighted_gram(Rows rows, const float* weight, float* out) {
  auto weigh = [=](Floats values, int64_t at) { return values * load(weight + at); };
  for (int64_t i = 0; i < rows.n; i += TILE) {
    with_constant<TILE>(rows.n - i, [&](auto n) {
      for (int64_t j = 0; j < i + n; j += 4) tile_of_dots<n>(rows, i, rows, j, weigh, out);
    });
  }
  for (int64_t i = 1, n = rows.n; i < n; i++) {
    float* __restrict above = out + i, * __restrict below = out + i * n;
    for (int64_t j = 0; j < i; j++, above += n) *above = below[j];
  }
}

// `left` times `right`, whose number of rows is the number of columns of `left` that count.
inline void times(Rows left, Rows right, float* out) {
  for (int64_t i = 0; i < left.n; i += 4) {
    with_constant<4>(left.n - i, [=, factors = left.row(i)](auto n) {
      auto some_vectors = [=](int64_t at, auto n_vectors) {
        Floats sums[n][n_vectors] = {};
        for (int64_t k = 0; k < right.n; k++) {
          for (int v = 0; v < n_vectors; v++) {
            const Floats values = load(right.values + k * right.length + at + v * WIDTH);
            for (int a = 0; a < n; a++) sums[a][v] += factors[a * left.length + k] * values;
          }
        }
        for (int a = 0; a < n; a++) {
          for (int v = 0; v < n_vectors; v++)
            store(out + (i + a) * right.length + at + v * WIDTH, sums[a][v]);
        }
      };
      for (int64_t at = 0; at < right.length; at += 2 * WIDTH)
        with_constant<2>((right.length - at) / WIDTH, [=](auto some) { some_vectors(at, some); });
    });
  }
}
