// The twin of `inverse_root` and `gaussian_step` in _engines/cells.py: one dense Gaussian.
#pragma once

#include <cmath>

#include "arrays.h"

constexpr float RIDGE = 0x1p-17f;

// The caller fills each `row` of the precision from its diagonal on, and then `gradient`. That is
// one more column of the matrix, so that factoring the precision as L L' solves for it.
class Gaussian {
 public:
  explicit Gaussian(int64_t n)
      : n(n), stride(padded(n + 1) + AT_ONCE * WIDTH), upper(n * stride), scale(n) {}

  float* row(int64_t i) { return &upper[i * stride]; }
  float& gradient(int64_t i) { return row(i)[n]; }  // once it is factored, inverse(L) times that

  // Adds B'B to the precision, where the rows of `other` are B.
  void add_square_of(Gaussian& other) {
    for (int64_t i = 0; i < n; i++) add_products(row(i), i, other.row(0), other.row(n - 1), 1);
  }

  // Leaves L' right of the diagonal. Gives log det L.
  double factor() {
    double log_det = 0, product = 1;
    for (int64_t i = 0; i < n; i++) {
      float* const its = row(i);
      const float floor = RIDGE / 2 * its[i];
      if (i) add_products(its, i, row(0), row(i - 1), -1);
      const float factor = scale[i] = 1 / std::sqrt(std::max(its[i], floor));
      for (int64_t j = i / WIDTH * WIDTH; j <= n; j += WIDTH)
        store(its + j, where(lane_numbers() > int32_t(i - j), factor * load(its + j)));
      product *= factor;
      if (i % 8 == 7 || i == n - 1) log_det -= std::log(product), product = 1;
    }
    return log_det;
  }

  // inverse(L)' z.
  Array step(const float* z) {
    Array solved(stride);
    for (int64_t i = n - 1; i >= 0; i--) {
      Floats known{};
      for (int64_t j = i / WIDTH * WIDTH; j < n; j += WIDTH)
        known += load(row(i) + j) * load(&solved[j]);
      solved[i] = (z[i] - total(known)) * scale[i];
    }
    return solved;
  }

  // Factors it, and gives inverse(L)' (inverse(L) gradient + noise).
  Array draw(Array noise) {
    factor();
    for (int64_t i = 0; i < n; i++) noise[i] += gradient(i);
    return step(noise.data());
  }

 private:
  static constexpr int AT_ONCE = WIDTH > 8 ? 2 : 4;  // vectors, whose sums stay in registers

  // Adds to `sums`, from about place i on, each of some rows times `sign` times its entry there.
  void add_products(float* sums, int64_t i, const float* first, const float* last, float sign) {
    for (int64_t start = i / WIDTH * WIDTH; start <= n; start += AT_ONCE * WIDTH) {
      Floats even[AT_ONCE] = {}, odd[AT_ONCE] = {};  // so that an addition need not wait
      auto add = [=](Floats* partial, const float* each) {
        for (int j = 0; j < AT_ONCE; j++) partial[j] += each[i] * load(each + start + j * WIDTH);
      };
      const float* each = first;
      for (; each < last; each += 2 * stride) add(even, each), add(odd, each + stride);
      if (each == last) add(even, each);
      for (int j = 0; j < AT_ONCE; j++) {
        float* at = sums + start + j * WIDTH;
        store(at, load(at) + sign * (even[j] + odd[j]));
      }
    }
  }

  int64_t n, stride;
  Array upper, scale;  // the second has the reciprocals of L's diagonal
};
