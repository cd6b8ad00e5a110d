// The twin of `Strips` in _mcmc/shards.py, with some functions of t: (rank, strip).
#pragma once

#include "arrays.h"

struct Strips {
  int64_t n_rows, row_length;
  bool by_row;  // whether each row has one t; otherwise each column has
  const float* functions;
  int64_t rank;

  int64_t size() const { return by_row ? n_rows : row_length; }
  const float* function(int64_t k) const { return functions + k * size(); }

  // For each function, the sum over all cells of the values times the function.
  void sums(const float* values, float* out) const {
    if (!rank) return;
    Array totals(size());
    for (int64_t row = 0; row < n_rows; row++, values += row_length) {
      auto read = [=](int64_t i, auto width) { return load(values + i, width); };
      by_row ? void(totals[row] = sum_of(row_length, read))
             : add_multiple(totals.data(), 1, values, row_length);
    }
    for (int64_t k = 0; k < rank; k++) out[k] = dot(function(k), totals.data(), size());
  }

  // Writes into each cell the value of its strip.
  void spread(const float* by_strip, float* out) const {
    for (int64_t row = 0; row < n_rows; row++, out += row_length)
      by_row ? std::fill_n(out, row_length, by_strip[row]) : std::copy_n(by_strip, row_length, out);
  }

  // Writes into each cell the functions times their coefficients.
  void values(const float* coefficients, float* out) const {
    Array curve(size());
    for (int64_t k = 0; k < rank; k++)
      add_multiple(curve.data(), coefficients[k], function(k), size());
    spread(curve.data(), out);
  }
};
