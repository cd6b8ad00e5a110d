// Short vectors as small arrays, for a compiler such as MSVC that lacks GCC's vector types.
// They have the operations that the kernel uses, with the meanings that GCC gives them.
#pragma once

#include <cstdint>
#include <cstring>

template <class Number>
struct Vector {
  Number lanes[WIDTH];

  Vector() = default;
  Vector(Number everywhere) {
    for (int i = 0; i < WIDTH; i++) lanes[i] = everywhere;
  }
  // A cast from another kind of vector keeps the bits.
  template <class Other>
  explicit Vector(const Vector<Other>& other) {
    std::memcpy(lanes, other.lanes, sizeof lanes);
  }

  Number& operator[](int64_t lane) { return lanes[lane]; }
  Number operator[](int64_t lane) const { return lanes[lane]; }
  Vector operator-() const { return Number(-1) * *this; }

#define BY_LANE(SIGN, Result, value)                                   \
  friend Result operator SIGN(const Vector& a, const Vector& b) {      \
    Result result;                                                     \
    for (int i = 0; i < WIDTH; i++) result[i] = value(a[i] SIGN b[i]); \
    return result;                                                     \
  }
#define ARITHMETIC(SIGN)        \
  BY_LANE(SIGN, Vector, Number) \
  Vector& operator SIGN## = (const Vector& other) { return *this = *this SIGN other; }
// A comparison sets all the bits of the lanes where it holds.
#define COMPARISON(SIGN) BY_LANE(SIGN, Vector<int32_t>, -int32_t)

  // clang-format off
  ARITHMETIC(+) ARITHMETIC(-) ARITHMETIC(*) ARITHMETIC(/)
  ARITHMETIC(&) ARITHMETIC(|) ARITHMETIC(^) ARITHMETIC(<<) ARITHMETIC(>>)
  COMPARISON(==) COMPARISON(!=) COMPARISON(<) COMPARISON(>)
  // clang-format on
};

#undef BY_LANE
#undef ARITHMETIC
#undef COMPARISON

using Floats = Vector<float>;
using Ints = Vector<int32_t>;
using Words = Vector<uint32_t>;
using Narrow = Floats;

inline Floats choose(Ints mask, Floats where_set, Floats otherwise) {
  return Floats((mask & Ints(where_set)) | ((mask ^ -1) & Ints(otherwise)));
}

inline Floats to_floats(Ints whole) {
  Floats values;
  for (int i = 0; i < WIDTH; i++) values[i] = float(whole[i]);
  return values;
}

inline Ints load_bytes(const uint8_t* from, int width) {
  Ints values{};
  for (int i = 0; i < width; i++) values[i] = from[i];
  return values;
}
