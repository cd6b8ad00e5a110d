// Short vectors, in the notation that GCC and Clang share: 16 floats with AVX-512, 8 with AVX2, and
// else 4. A `Narrow` vector has at most 8, for work that could not fill more.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#if !(defined(__GNUC__) || defined(__clang__))
#define PLAIN_VECTORS
#endif

#if defined(__AVX512F__) && !defined(PLAIN_VECTORS)
constexpr int WIDTH = 16, NARROW = 8;
#elif defined(__AVX2__)
constexpr int WIDTH = 8, NARROW = 8;
#else
constexpr int WIDTH = 4, NARROW = 4;
#endif
using Whole = std::integral_constant<int, WIDTH>;  // a width that is known when compiling

#ifdef PLAIN_VECTORS
#include "plain_vectors.h"
#else

#ifdef __AVX512F__
#include <immintrin.h>
#define AVX512_INTRINSICS
#elif defined(__AVX2__)
#include <immintrin.h>
#define AVX2_INTRINSICS
#endif

using Floats = float __attribute__((vector_size(4 * WIDTH)));
using Ints = int32_t __attribute__((vector_size(4 * WIDTH)));
using Words = uint32_t __attribute__((vector_size(4 * WIDTH)));
using Narrow = float __attribute__((vector_size(4 * NARROW)));

template <class Mask, class Vector>
Vector choose(Mask mask, Vector where_set, Vector otherwise) {
  return mask ? where_set : otherwise;
}

inline Floats to_floats(Ints whole) { return __builtin_convertvector(whole, Floats); }

// The table's lanes at these places, of which only the last bits count.
#if defined(AVX512_INTRINSICS)
inline Floats permuted(Floats table, Ints places) {
  return _mm512_maskz_permutexvar_ps(-1, __m512i(places), table);
}
#elif defined(AVX2_INTRINSICS)
inline Floats permuted(Floats table, Ints places) {
  return _mm256_permutevar8x32_ps(table, __m256i(places));
}
#endif

template <class Width>
Ints load_bytes(const uint8_t* from, Width width) {
#ifdef AVX512_INTRINSICS
  const __m128i bytes = std::is_same_v<Width, Whole>
                            ? _mm_loadu_si128(reinterpret_cast<const __m128i*>(from))
                            : _mm_maskz_loadu_epi8((1 << width) - 1, from);
  return Ints(_mm512_maskz_cvtepu8_epi32(-1, bytes));
#else
  uint8_t bytes __attribute__((vector_size(WIDTH))) = {};
  std::memcpy(&bytes, from, width);
#ifdef AVX2_INTRINSICS
  return Ints(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(int64_t(bytes))));
#else
  using Shorts = uint16_t __attribute__((vector_size(2 * WIDTH)));
  return __builtin_convertvector(__builtin_convertvector(bytes, Shorts), Ints);
#endif
#endif
}

#endif

inline int64_t whole_vectors(int64_t n) { return (n + WIDTH - 1) / WIDTH; }
inline int64_t padded(int64_t n) { return WIDTH * whole_vectors(n); }

inline Ints lane_numbers() {
  Ints numbers{};
  for (int lane = 0; lane < WIDTH; lane++) numbers[lane] = lane;
  return numbers;
}

// Lanes beyond `width` are zero.
template <class Width = Whole>
Floats load(const float* from, Width width = {}) {
  if constexpr (!std::is_same_v<Width, Whole>) {
#if defined(AVX512_INTRINSICS)
    return _mm512_maskz_loadu_ps((1 << width) - 1, from);
#elif defined(AVX2_INTRINSICS)
    return _mm256_maskload_ps(from, __m256i(lane_numbers() < width));
#endif
  }
  Floats values{};
  std::memcpy(static_cast<void*>(&values), from, sizeof(float) * width);
  return values;
}

template <class Width = Whole>
void store(float* to, Floats values, Width width = {}) {
  if constexpr (!std::is_same_v<Width, Whole>) {
#if defined(AVX512_INTRINSICS)
    return _mm512_mask_storeu_ps(to, (1 << width) - 1, values);
#elif defined(AVX2_INTRINSICS)
    return _mm256_maskstore_ps(to, __m256i(lane_numbers() < width), values);
#endif
  }
  std::memcpy(to, &values, sizeof(float) * width);
}

inline Floats everywhere(float value) { return value - Floats{}; }

inline Floats where(Ints mask, Floats values) { return choose(mask, values, Floats{}); }

inline bool any(Ints mask) {
#if defined(AVX512_INTRINSICS)
  return _mm512_test_epi32_mask(__m512i(mask), __m512i(mask));
#elif defined(AVX2_INTRINSICS)
  return _mm256_movemask_ps(Floats(mask));
#else
  int32_t bits = 0;
  for (int lane = 0; lane < WIDTH; lane++) bits |= mask[lane];
  return bits;
#endif
}

// The sum of each lane and the one that is `NARROW` further on, if there is one.
inline Narrow folded(Floats v) {
#ifdef AVX512_INTRINSICS
  return _mm512_maskz_extractf32x8_ps(-1, v, 0) + _mm512_maskz_extractf32x8_ps(-1, v, 1);
#else
  return v;
#endif
}

inline float total(Floats wide) {
  Narrow v = folded(wide);
#if defined(AVX2_INTRINSICS) || defined(AVX512_INTRINSICS)
  __m128 half = _mm256_castps256_ps128(v) + _mm256_extractf128_ps(v, 1);
  half += _mm_movehl_ps(half, half);
  return half[0] + half[1];
#else
  for (int lane = 4; lane < NARROW; lane++) v[lane - 4] += v[lane];
  return (v[0] + v[2]) + (v[1] + v[3]);
#endif
}

// Writes the totals of four vectors, or of the first `n`, for less than twice the work of one.
inline void four_totals(const Floats* v, float* out, int64_t n) {
#if defined(AVX2_INTRINSICS) || defined(AVX512_INTRINSICS)
  const Narrow all = _mm256_hadd_ps(_mm256_hadd_ps(folded(v[0]), folded(v[1])),
                                    _mm256_hadd_ps(folded(v[2]), folded(v[3])));
  const __m128 totals = _mm256_castps256_ps128(all) + _mm256_extractf128_ps(all, 1);
  _mm_maskstore_ps(out, _mm_cmpgt_epi32(_mm_set1_epi32(n), _mm_setr_epi32(0, 1, 2, 3)), totals);
#else
  for (int j = 0; j < 4 && j < n; j++) out[j] = total(v[j]);
#endif
}
