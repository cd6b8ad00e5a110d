// The twin of `gaussian_step` in _engines/cells.py: a draw from one dense Gaussian.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "leaves.h"

// Turns `step`, which holds noise, into inverse(L)' (inverse(L) gradient + noise), where L L' is
// the precision. The gradient is one more column of the matrix, so that factoring solves for it.
inline void draw_gaussian(int64_t n, const float* precision, const float* gradient, float* step) {
  constexpr int AT_ONCE = 4;  // vectors of a row, whose sums stay in registers
  const int64_t stride = WIDTH * (whole_vectors(n + 1) + AT_ONCE);
  std::vector<float> upper(n * stride);  // L', right of its diagonal
  std::vector<float> scale(n);           // the reciprocals of that diagonal
  for (int64_t i = 0; i < n; i++) {
    float* row = &upper[i * stride];
    std::copy(precision + i * n + i, precision + (i + 1) * n, row + i);
    row[n] = gradient[i];
    const float floor = RIDGE / 2 * row[i];
    for (int64_t first = i / WIDTH * WIDTH; first <= n; first += AT_ONCE * WIDTH) {
      Floats sums[AT_ONCE];
      for (int j = 0; j < AT_ONCE; j++) sums[j] = load(row + first + j * WIDTH);
      for (const float* above = upper.data(); above < row; above += stride) {
        for (int j = 0; j < AT_ONCE; j++) sums[j] -= above[i] * load(above + first + j * WIDTH);
      }
      for (int j = 0; j < AT_ONCE; j++) store(row + first + j * WIDTH, sums[j]);
    }
    scale[i] = 1 / std::sqrt(std::max(row[i], floor));
    std::fill(row, row + i + 1, 0.f);
    for (int64_t j = i + 1; j <= n; j++) row[j] *= scale[i];
  }
  std::vector<float> solved(stride);
  for (int64_t i = n - 1; i >= 0; i--) {
    const float* row = &upper[i * stride];
    Floats known{};
    for (int64_t j = i / WIDTH * WIDTH; j < n; j += WIDTH)
      known += load(row + j) * load(&solved[j]);
    step[i] = solved[i] = (row[n] + step[i] - total(known)) * scale[i];
  }
}
