// Logarithms, exponentials and normal tails of whole vectors, each to about float32's precision.
#pragma once

#include <cmath>

#include "vectors.h"

// The coefficients run from the highest power down.
template <int N>
Floats polynomial(const float (&coefficients)[N], Floats x) {
  Floats value = everywhere(coefficients[0]);
  for (int i = 1; i < N; i++) value = value * x + coefficients[i];
  return value;
}

inline Floats absolute(Floats x) { return Floats(Ints(x) & 0x7FFFFFFF); }

template <class Vector>
Vector square_root(Vector x) {
  for (size_t lane = 0; lane < sizeof x / sizeof(float); lane++) x[lane] = std::sqrt(x[lane]);
  return x;
}

// Of positive, normal floats, to 2e-7: the exponent, and the series of atanh for the rest.
inline Floats logarithm(Floats x) {
  constexpr float SERIES[] = {1.f / 9, 1.f / 7, 1.f / 5, 1.f / 3, 1};
  Ints exponent = Ints(Words(x) - 0x3F3504F3) >> 23;  // which leaves from sqrt(1/2) to sqrt(2)
  Floats rest = Floats(Words(x) - (Words(exponent) << 23)), s = (rest - 1) / (rest + 1);
  return to_floats(exponent) * 0.69314718f + 2 * s * polynomial(SERIES, s * s);
}

// The second term puts back what was rounded away in adding 1.
inline Floats log_one_plus(Floats x) {
  const Floats sum = 1 + x;
  return logarithm(sum) + (x - (sum - 1)) / sum;
}

// exp(x) is `power` * (1 + `rest`), for x from -87 to 87. Beyond them it is constant.
struct Exponential {
  Floats power, rest;

  explicit Exponential(Floats x) {
    constexpr float SERIES[] = {1.f / 5040, 1.f / 720, 1.f / 120, 1.f / 24, 1.f / 6, 0.5f};
    constexpr float ROUNDS = 0x1.8p23f;  // adding it leaves a whole number in the last bits
    x = choose(x < -87, everywhere(-87), choose(x > 87, everywhere(87), x));
    const Floats shifted = x * 1.44269504f + ROUNDS, n = shifted - ROUNDS;
    const Floats r = x - n * (355.f / 512) + n * 2.12194440e-4f;  // log 2, in two parts
    power = Floats((Words(shifted) + 127) << 23), rest = r + r * r * polynomial(SERIES, r);
  }

  Floats value() const { return power * rest + power; }
  Floats less_one() const { return power * rest + (power - 1); }
};

// The twin of `log_cdfs` in _mcmc/normal.py: log Phi(x), and log Phi(-x).
struct LogCdfs {
  Floats below, above;

  explicit LogCdfs(Floats x) {
    // A least-squares fit to the tail's area over t exp(-x^2 / 2), in 2 t - 1, to 2e-7.
    constexpr float FIT[] = {3.91850289e-05f, 3.22598557e-05f, -0.000390638018f, -0.000868901964f,
                             0.0018778437f,   0.0150987392f,   0.0466317307f,    0.0967844069f,
                             0.151974098f,    0.188821281f};
    const Floats t = 4 / (4 + absolute(x)), factor = t * polynomial(FIT, 2 * t - 1);
    const Floats exponent = -0.5f * x * x, small = exponent + logarithm(factor);
    const Floats large = log_one_plus(-factor * Exponential(exponent).value());
    below = choose(x > 0, large, small), above = choose(x > 0, small, large);
  }
};

constexpr float QUICK_LIMIT = 4;

// log Phi(-x) for x up to `QUICK_LIMIT`, in a quarter of the time. Its error is at most 2e-6 of the
// result, or 1e-7 if that is more. It is a rational function that was fitted to the fourth root.
inline Floats quick_log_above(Floats x) {
  constexpr float TOP[] = {0.000253875555f, 0.00556680781f, 0.0514492924f,
                           0.256619287f,    0.713673677f,   0.912444442f};
  constexpr float BOTTOM[] = {2.33084942e-05f, 0.00174746871f, 0.0209369077f,
                              0.148390316f,    0.494379303f,   1};
  x = choose(x < -5.5f, everywhere(-5.5f), x);
  const Floats root = polynomial(TOP, x) / polynomial(BOTTOM, x), square = root * root;
  return -square * square;
}
