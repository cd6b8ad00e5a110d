// The twin of _mcmc/random.py: the same numbers at the same positions.
#pragma once

#include "arrays.h"
#include "special.h"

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

// The standard normal's quantiles, by Giles's (2010) polynomials for the inverse of erf.
inline Floats to_normal(Floats uniform) {
  constexpr float CENTRE[] = {2.81022636e-08f,  3.43273939e-07f, -3.5233877e-06f,
                              -4.39150654e-06f, 0.00021858087f,  -0.00125372503f,
                              -0.00417768164f,  0.246640727f,    1.50140941f};
  constexpr float TAIL[] = {-0.000200214257f, 0.000100950558f, 0.00134934322f,
                            -0.00367342844f,  0.00573950773f,  -0.0076224613f,
                            0.00943887047f,   1.00167406f,     2.83297682f};
  const Floats w = -logarithm(4 * uniform * (1 - uniform));
  Floats ratio = polynomial(CENTRE, w - 2.5f);
  if (any(w > 5)) ratio = choose(w > 5, polynomial(TAIL, square_root(absolute(w)) - 3), ratio);
  return 1.41421356f * ratio * (2 * uniform - 1);
}

inline float to_normal(float uniform) { return to_normal(everywhere(uniform))[0]; }

// One try of Marsaglia and Tsang's (2000) method, for shapes of at least 1.
struct GammaTry {
  Floats draw;
  Ints accepted;

  GammaTry(Floats shape, Floats proposal, Floats test) {
    const Floats d = shape - 1.f / 3, x = to_normal(proposal) / square_root(9 * d), xx = x * x;
    const Floats series = xx * xx * (-0.25f + x * (0.2f - x / 6));
    const Floats direct = log_one_plus(x) - x + xx / 2 - xx * x / 3;
    accepted = (x > -1) & (logarithm(test) < 3 * d * choose(absolute(x) < 0.03f, series, direct));
    draw = d * (1 + x) * (1 + x) * (1 + x);
  }
};

struct Stream {
  uint32_t key0, key1, sweep;

  Stream branch(uint32_t number) const { return {key0 * 0x9E3779B9 + number + 1, key1, sweep}; }

  // The numbers from position `first` on.
  Floats uniforms_at(int64_t first) const {
    const Words bits = threefry(key0, key1, sweep, Words(lane_numbers()) + uint32_t(first));
    return (to_floats(Ints(bits >> 9)) + 0.5f) * 0x1p-23f;
  }

  // `out` has room for whole vectors.
  void uniform(int64_t first, int64_t n, float* out) const {
    for (int64_t i = 0; i < n; i += WIDTH) store(out + i, uniforms_at(first + i));
  }

  void normal(int64_t first, int64_t n, float* out) const {
    uniform(first, n, out);
    for (int64_t i = 0; i < n; i += WIDTH) store(out + i, to_normal(load(out + i)));
  }

  // The first `n` numbers, and enough more to fill a vector.
  Array uniforms(int64_t n) const {
    Array out(padded(n));
    uniform(0, n, out.data());
    return out;
  }

  Array normals(int64_t n) const {
    Array out(padded(n));
    normal(0, n, out.data());
    return out;
  }

  float gamma(float shape) const {
    constexpr int TRIES = 16;
    const Array u = uniforms(3 * TRIES);
    const float boost = shape < 1 ? std::pow(u[2 * TRIES], 1 / shape) : 1;
    const Floats raised = everywhere(shape + (shape < 1));
    for (int first = 0; first < TRIES; first += WIDTH) {
      const GammaTry tries(raised, load(&u[first]), load(&u[TRIES + first]));
      for (int lane = 0; lane < WIDTH; lane++) {
        if (tries.accepted[lane]) return boost * tries.draw[lane];
      }
    }
    return boost * GammaTry(raised, load(&u[0]), load(&u[TRIES])).draw[0];
  }

  // The exponentials of `log_gammas` for `n` shapes of at least 1, from place `first` on.
  Floats gammas(Floats shape, int64_t first, int64_t n) const {
    constexpr int TRIES = 6;
    Floats draw = shape - 1.f / 3;
    Ints wanted = shape > 0;
    for (int number = TRIES - 1; number >= 0 && any(wanted); number--) {  // the last one counts
      const GammaTry next(shape, uniforms_at(number * n + first),
                          uniforms_at((TRIES + number) * n + first));
      draw = choose(wanted & next.accepted, next.draw, draw);
      wanted &= next.accepted ^ -1;
    }
    return draw;
  }
};

inline Array to_normals(Array uniforms) {
  for (size_t i = 0; i < uniforms.size(); i += WIDTH)
    store(&uniforms[i], to_normal(load(&uniforms[i])));
  return uniforms;
}
