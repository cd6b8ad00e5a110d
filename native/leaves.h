// The twin of _mcmc/leaves.py, which has the algebra. Each lane of a vector is one leaf.
#pragma once

#include <cmath>
#include <vector>

#include "vectors.h"

constexpr float RIDGE = 0x1p-17f;

// The posteriors of one tree's candidate leaves, in units of their prior's standard deviations.
class Factors {
 public:
  Factors(int n_candidates, int rank)
      : rank(rank),
        root(rank),
        lower(whole_vectors(n_candidates) * rank * rank),
        values(whole_vectors(n_candidates) * rank) {}

  // A candidate's gradient; after `solve` its z; after `draw` its step.
  float& at(int candidate, int k) {
    return reinterpret_cast<float*>(&values[candidate / WIDTH * rank + k])[candidate % WIDTH];
  }

  // Cholesky's method, row by row. The diagonal holds the reciprocals of L's.
  void factor(const float* const* grams, int n_candidates, const float* prior, float noise) {
    n_groups = whole_vectors(n_candidates);
    for (int k = 0; k < rank; k++) root[k] = 1 / std::sqrt(prior[k]);
    for (int group = 0; group < n_groups; group++) {
      Floats* l = &lower[group * rank * rank];
      const float* of_lane[WIDTH];
      for (int lane = 0; lane < WIDTH; lane++)
        of_lane[lane] = grams[std::min(group * WIDTH + lane, n_candidates - 1)];
      for (int j = 0; j < rank; j++) {
        for (int i = j; i < rank; i++) {
          Floats gram;
          for (int lane = 0; lane < WIDTH; lane++) gram[lane] = of_lane[lane][j * rank + i];
          gram *= noise * root[i] * root[j];
          Floats entry = gram;
          for (int k = 0; k < j; k++) entry -= l[i * rank + k] * l[j * rank + k];
          l[i * rank + j] = i == j ? 1 / pivot_root(gram, entry) : entry * l[j * rank + j];
        }
      }
    }
  }

  // log det(A / p) / 2 of two candidates, less that of a third.
  double half_log_det(int first, int second, int less) const {
    double sum = 0, product = 1;
    for (int k = 0; k < rank; k++) {
      auto inverse = [&](int c) {
        return double(lower[(c / WIDTH * rank + k) * rank + k][c % WIDTH]);
      };
      product *= inverse(less) / (inverse(first) * inverse(second));
      if (k % 8 == 7 || k == rank - 1) sum += std::log(product), product = 1;
    }
    return sum;
  }

  // z = inverse(L) g.
  void solve() {
    for (int group = 0; group < n_groups; group++) {
      Floats *l = &lower[group * rank * rank], *z = &values[group * rank];
      for (int i = 0; i < rank; i++) {
        Floats entry = z[i] * root[i];
        for (int k = 0; k < i; k++) entry -= l[i * rank + k] * z[k];
        z[i] = entry * l[i * rank + i];
      }
    }
  }

  // inverse(L)' times z, to which the caller has added its noise.
  void draw() {
    for (int group = 0; group < n_groups; group++) {
      Floats *l = &lower[group * rank * rank], *z = &values[group * rank];
      for (int i = rank - 1; i >= 0; i--) {
        Floats step = z[i] * l[i * rank + i];
        for (int k = 0; k < i; k++) z[k] -= l[i * rank + k] * step;
        z[i] = step * root[i];
      }
    }
  }

 private:
  // The prior's part of the diagonal never falls below the data's rounding error, nor does a pivot.
  static Floats pivot_root(Floats diagonal, Floats reduced) {
    Floats floor = choose(RIDGE * diagonal > 1, RIDGE * diagonal, everywhere(1));
    Floats pivot = floor + choose(reduced < 0, Floats{}, reduced);
    for (int lane = 0; lane < WIDTH; lane++) pivot[lane] = std::sqrt(pivot[lane]);
    return pivot;
  }

  int64_t rank, n_groups = 0;
  std::vector<float> root;
  std::vector<Floats> lower, values;
};
