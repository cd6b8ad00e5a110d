// Scratch arrays, and loops over arrays of any length.
#pragma once

#include <algorithm>
#include <new>
#include <stdexcept>
#include <vector>

#include "vectors.h"

// Arrays may come from a file, so whatever will index memory is checked with this first.
inline void require(bool holds, const char* problem) {
  if (!holds) throw std::invalid_argument(problem);
}

// A vector that straddles two lines of the cache takes twice as long to load.
template <class T>
struct OnCacheLine {
  using value_type = T;
  static constexpr std::align_val_t LINE{64};

  OnCacheLine() = default;
  template <class Other>
  OnCacheLine(const OnCacheLine<Other>&) {}
  T* allocate(size_t n) { return static_cast<T*>(::operator new(n * sizeof(T), LINE)); }
  void deallocate(T* array, size_t) { ::operator delete(array, LINE); }
  bool operator==(const OnCacheLine&) const { return true; }
  bool operator!=(const OnCacheLine&) const { return false; }
};
using Array = std::vector<float, OnCacheLine<float>>;

constexpr int RUN = 1024;  // numbers, which stay in the first cache and add up accurately

// Calls `work(offset, width)` for each vector of `n` numbers.
template <class Work>
void each_vector(int64_t n, Work work) {
  int64_t i = 0;
  for (; i + WIDTH <= n; i += WIDTH) work(i, Whole{});
  if (i < n) work(i, int(n - i));
}

// The sum of what `value(offset, width)` gives for each vector of `n` numbers.
template <class Value>
double sum_of(int64_t n, Value value) {
  double sum = 0;
  for (int64_t start = 0; start < n; start += RUN) {
    Floats partial{};
    each_vector(std::min<int64_t>(RUN, n - start),
                [&](int64_t i, auto width) { partial += value(start + i, width); });
    sum += total(partial);
  }
  return sum;
}

inline double dot(const float* first, const float* second, int64_t n) {
  return sum_of(
      n, [=](int64_t i, auto width) { return load(first + i, width) * load(second + i, width); });
}

// Adds `factor` times `values` to `sums`.
inline void add_multiple(float* sums, float factor, const float* values, int64_t n) {
  each_vector(n, [=](int64_t i, auto width) {
    store(sums + i, load(sums + i, width) + factor * load(values + i, width), width);
  });
}

// `out` may be either factor.
inline void multiply(const float* first, const float* second, int64_t n, float* out) {
  each_vector(n, [=](int64_t i, auto width) {
    store(out + i, load(first + i, width) * load(second + i, width), width);
  });
}
