// Short vectors, in the notation that GCC and Clang share: 8 floats with AVX2, and else 4.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#ifdef __AVX2__
constexpr int WIDTH = 8;
#else
constexpr int WIDTH = 4;
#endif
using Whole = std::integral_constant<int, WIDTH>;  // a width that is known when compiling

#if defined(PLAIN_VECTORS) || !(defined(__GNUC__) || defined(__clang__))
#include "plain_vectors.h"
#else

#ifdef __AVX2__
#include <immintrin.h>
#define AVX2_INTRINSICS
#endif

using Floats = float __attribute__((vector_size(4 * WIDTH)));
using Ints = int32_t __attribute__((vector_size(4 * WIDTH)));
using Words = uint32_t __attribute__((vector_size(4 * WIDTH)));

inline Floats choose(Ints mask, Floats where_set, Floats otherwise) {
  return mask ? where_set : otherwise;
}

inline Floats to_floats(Ints whole) { return __builtin_convertvector(whole, Floats); }

template <class Width>
Ints load_bytes(const uint8_t* from, Width width) {
  uint8_t bytes __attribute__((vector_size(WIDTH))) = {};
  std::memcpy(&bytes, from, width);
#ifdef AVX2_INTRINSICS
  return Ints(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(int64_t(bytes))));
#else
  using Shorts = uint16_t __attribute__((vector_size(2 * WIDTH)));
  return __builtin_convertvector(__builtin_convertvector(bytes, Shorts), Ints);
#endif
}

#endif

inline int64_t whole_vectors(int64_t n) { return (n + WIDTH - 1) / WIDTH; }

// Lanes beyond `width` are zero.
template <class Width = Whole>
Floats load(const float* from, Width width = {}) {
  Floats values{};
  std::memcpy(static_cast<void*>(&values), from, sizeof(float) * width);
  return values;
}

template <class Width = Whole>
void store(float* to, Floats values, Width width = {}) {
  std::memcpy(to, &values, sizeof(float) * width);
}

inline Floats everywhere(float value) { return value - Floats{}; }

inline Floats where(Ints mask, Floats values) { return Floats(mask & Ints(values)); }

inline float total(Floats v) {
#ifdef AVX2_INTRINSICS
  __m128 half = _mm256_castps256_ps128(v) + _mm256_extractf128_ps(v, 1);
  half += _mm_movehl_ps(half, half);
  return half[0] + half[1];
#else
  for (int lane = 4; lane < WIDTH; lane++) v[lane - 4] += v[lane];
  return (v[0] + v[2]) + (v[1] + v[3]);
#endif
}
