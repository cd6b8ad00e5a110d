// The twin of the methods in _engines/cells.py that work on `Tables`. A code is one byte and a
// table has an entry for every byte, so no code can reach past an array.
#pragma once

#include <algorithm>
#include <vector>

#include "../arrays.h"

constexpr int N_CODES = 256;

struct Tables {
  const uint8_t* codes;  // (column, cell)
  const int32_t* column;
  const float* values;  // (function, code)
  int64_t n_columns, n_cells, n_functions;

  // Adds to each function's sum the cells' numbers times its values there.
  void add_sums(const float* by_cell, float* sums) const {
    constexpr int COPIES = 4, RUN = 8192;  // with copies, an addition need not wait for the last
    Array by_code(n_columns * N_CODES);
    for (int64_t start = 0; start < n_cells; start += RUN) {
      const int64_t stop = std::min(start + RUN, n_cells);
      for (int64_t j = 0; j < n_columns; j++) {
        float partial[COPIES][N_CODES] = {};
        const uint8_t* code = codes + j * n_cells;
        int64_t i = start;
        for (; i + COPIES <= stop; i += COPIES) {
          for (int copy = 0; copy < COPIES; copy++)
            partial[copy][code[i + copy]] += by_cell[i + copy];
        }
        for (; i < stop; i++) partial[0][code[i]] += by_cell[i];
        for (int c = 0; c < N_CODES; c++)
          by_code[j * N_CODES + c] += partial[0][c] + partial[1][c] + partial[2][c] + partial[3][c];
      }
    }
    for (int64_t k = 0; k < n_functions; k++)
      sums[k] += dot(values + k * N_CODES, &by_code[column[k] * N_CODES], N_CODES);
  }

  // Adds to each cell the functions times their coefficients.
  void add_values(const float* coefficients, float* by_cell) const {
    Array by_code(n_columns * N_CODES);
    for (int64_t k = 0; k < n_functions; k++) {
      float* sum = &by_code[column[k] * N_CODES];
      for (int c = 0; c < N_CODES; c += WIDTH)
        store(sum + c, load(sum + c) + coefficients[k] * load(values + k * N_CODES + c));
    }
    constexpr int AT_ONCE = 8;  // cells, whose sums stay in registers
    auto add = [&](int64_t first, auto n) {
      float sums[AT_ONCE] = {};
      for (int64_t j = 0; j < n_columns; j++) {
        for (int i = 0; i < n; i++)
          sums[i] += by_code[j * N_CODES + codes[j * n_cells + first + i]];
      }
      for (int i = 0; i < n; i++) by_cell[first + i] += sums[i];
    };
    int64_t i = 0;
    for (; i + AT_ONCE <= n_cells; i += AT_ONCE) add(i, std::integral_constant<int, AT_ONCE>{});
    add(i, int(n_cells - i));
  }

  // The weighted sum over the cells of each pair of functions' product.
  void gram(const float* weight, float* out, int64_t stride) const {
    constexpr int RUN = 256, AT_ONCE = 4;
    const int64_t n = n_functions, room = n + AT_ONCE;
    Array functions(room * RUN), weighted(RUN);
    std::vector<double> sums(n * room);
    for (int64_t start = 0; start < n_cells; start += RUN) {
      const int64_t length = std::min<int64_t>(RUN, n_cells - start);
      std::fill(weighted.begin(), weighted.end(), 0.f);
      for (int64_t k = 0; k < n; k++) {
        const uint8_t* code = codes + column[k] * n_cells + start;
        for (int i = 0; i < length; i++) functions[k * RUN + i] = values[k * N_CODES + code[i]];
        for (int i = 0; i < length; i++) weighted[i] = weight[start + i] * functions[k * RUN + i];
        for (int64_t first = 0; first <= k; first += AT_ONCE) {
          Floats partial[AT_ONCE] = {};
          for (int i = 0; i < RUN; i += WIDTH) {
            for (int j = 0; j < AT_ONCE; j++)
              partial[j] += load(&weighted[i]) * load(&functions[(first + j) * RUN + i]);
          }
          for (int j = 0; j < AT_ONCE; j++) sums[k * room + first + j] += total(partial[j]);
        }
      }
    }
    for (int64_t k = 0; k < n; k++) {
      for (int64_t j = 0; j <= k; j++)
        out[k * stride + j] = out[j * stride + k] = sums[k * room + j];
    }
  }
};
