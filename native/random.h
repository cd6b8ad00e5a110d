// The twin of _mcmc/random.py: the same numbers at the same positions.
#pragma once

#include <algorithm>
#include <cmath>

#include "vectors.h"

// Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011). Gives the first word.
inline Words threefry(uint32_t key0, uint32_t key1, uint32_t sweep, Words position) {
  constexpr int ROTATIONS[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  const uint32_t schedule[3] = {key0, key1, key0 ^ key1 ^ 0x1BD11BDA};
  Words left = Words{} + (sweep + key0), right = position + key1;
  for (uint32_t stage = 1; stage <= 5; stage++) {
    for (int bits : ROTATIONS[(stage - 1) % 2]) {
      left += right;
      right = left ^ (right << bits | right >> (32 - bits));
    }
    left += schedule[stage % 3];
    right += schedule[(stage + 1) % 3] + stage;
  }
  return left;
}

// Of positive, normal floats, to 2e-7: the exponent, and the series of atanh for the rest.
inline Floats logarithm(Floats x) {
  Ints exponent = (Ints(x) - 0x3F3504F3) >> 23;  // which leaves from sqrt(1/2) to sqrt(2)
  Floats rest = Floats(Ints(x) - exponent * (1 << 23)), s = (rest - 1) / (rest + 1), q = s * s;
  return to_floats(exponent) * 0.69314718f +
         2 * s * (1 + q * (1.f / 3 + q * (1.f / 5 + q * (1.f / 7 + q * (1.f / 9)))));
}

// The standard normal's quantiles, by Giles's (2010) polynomials for the inverse of erf.
inline Floats to_normal(Floats uniform) {
  constexpr float CENTRE[] = {2.81022636e-08f,  3.43273939e-07f, -3.5233877e-06f,
                              -4.39150654e-06f, 0.00021858087f,  -0.00125372503f,
                              -0.00417768164f,  0.246640727f,    1.50140941f};
  constexpr float TAIL[] = {-0.000200214257f, 0.000100950558f, 0.00134934322f,
                            -0.00367342844f,  0.00573950773f,  -0.0076224613f,
                            0.00943887047f,   1.00167406f,     2.83297682f};
  Floats w = -logarithm(4 * uniform * (1 - uniform)), ratio{};
  for (float coefficient : CENTRE) ratio = ratio * (w - 2.5f) + coefficient;
  for (int lane = 0; lane < WIDTH; lane++) {
    if (w[lane] < 5) continue;
    ratio[lane] = 0;
    for (float coefficient : TAIL)
      ratio[lane] = ratio[lane] * (std::sqrt(w[lane]) - 3) + coefficient;
  }
  return 1.41421356f * ratio * (2 * uniform - 1);
}

struct Stream {
  uint32_t key0, key1, sweep;

  Stream branch(uint32_t number) const { return {key0 * 0x9E3779B9 + number + 1, key1, sweep}; }

  // The `n` numbers from position `first` on. `out` has room for whole vectors.
  void uniform(int64_t first, int64_t n, float* out) const {
    Words position;
    for (int lane = 0; lane < WIDTH; lane++) position[lane] = uint32_t(first + lane);
    for (int64_t i = 0; i < n; i += WIDTH, position += WIDTH) {
      Ints bits = Ints(threefry(key0, key1, sweep, position) >> 9);
      store(out + i, (to_floats(bits) + 0.5f) * 0x1p-23f);
    }
  }

  void normal(int64_t first, int64_t n, float* out) const {
    uniform(first, n, out);
    for (int64_t i = 0; i < n; i += WIDTH) store(out + i, to_normal(load(out + i)));
  }
};
