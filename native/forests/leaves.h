// The twin of _mcmc/leaves.py, which has the algebra. Each lane of a vector is one leaf.
#pragma once

#include "../gaussian.h"
#include "../special.h"

// A number for each coefficient of each of one tree's candidate leaves.
class ByCandidate {
 public:
  ByCandidate(int n_candidates, int64_t length)
      : length(length), values((n_candidates + NARROW - 1) / NARROW * NARROW * length) {}

  // The candidate's numbers are `NARROW` apart.
  float* of(unsigned candidate) {
    return &values[candidate / NARROW * NARROW * length + candidate % NARROW];
  }

  // The vectors that begin with this candidate.
  Narrow* from(int candidate) { return reinterpret_cast<Narrow*>(&values[candidate * length]); }

 private:
  int64_t length;
  Array values;
};

// The posteriors of the candidates, in units of their prior's standard deviations. A `Rank` may be
// known when compiling, so that the short loops can be written out.
class Factors {
 public:
  Factors(int n_candidates, int rank)
      : z(n_candidates, rank),
        grams(n_candidates, rank * rank),
        lower(n_candidates, rank * rank),
        root(rank) {}

  ByCandidate z;  // the gradient; after `solve` it is z; after `draw` the step

  template <class Rank>
  void set_gram(int candidate, const float* __restrict gram, Rank rank) {
    float* __restrict to = grams.of(candidate);
    for (int i = 0; i < rank; i++) {
      for (int j = 0; j <= i; j++) to[(i * rank + j) * NARROW] = gram[i * rank + j];
    }
  }

  // Cholesky's method, with the reciprocals of L's diagonal, and then z = inverse(L) g.
  template <class Rank>
  void solve(int n_candidates, const float* prior, float noise, Rank rank) {
    float* const __restrict sd = root.data();
    each_vector(rank, [=](int64_t k, auto width) {
      store(sd + k, 1 / square_root(load(prior + k, width)), width);
    });
    for (int first = 0; first < n_candidates; first += NARROW) {
      Narrow* __restrict l = lower.from(first), * __restrict x = z.from(first);
      const Narrow* __restrict gram = grams.from(first);
      for (int j = 0; j < rank; j++) {
        const Narrow *const above = l + j * rank,
                            diagonal = gram[j * rank + j] * (noise * sd[j] * sd[j]);
        Narrow reduced = diagonal, solved = x[j] * sd[j];
        for (int k = 0; k < j; k++) reduced -= above[k] * above[k], solved -= above[k] * x[k];
        const Narrow inverse = l[j * rank + j] = 1 / pivot_root(diagonal, reduced);
        x[j] = solved * inverse;
        for (int i = j + 1; i < rank; i++) {
          Narrow entry = gram[i * rank + j] * (noise * sd[j] * sd[i]);
          for (int k = 0; k < j; k++) entry -= l[i * rank + k] * above[k];
          l[i * rank + j] = entry * inverse;
        }
      }
    }
  }

  // log det(A / p) / 2 of two candidates, less that of a third.
  template <class Rank>
  double half_log_det(int first, int second, int less, Rank rank) {
    const float *a = lower.of(first), *b = lower.of(second), *c = lower.of(less);
    double sum = 0, top = 1, bottom = 1;
    for (int k = 0; k < rank; k++) {
      const int at = k * (rank + 1) * NARROW;
      top *= c[at], bottom *= double(a[at]) * b[at];
      if (k % 8 == 7 || k == rank - 1) sum += std::log(top / bottom), top = bottom = 1;
    }
    return sum;
  }

  // inverse(L)' times z, to which the caller has added its noise.
  template <class Rank>
  void draw(int n_candidates, Rank rank) {
    for (int first = 0; first < n_candidates; first += NARROW) {
      Narrow* __restrict l = lower.from(first), * __restrict x = z.from(first);
      for (int i = rank - 1; i >= 0; i--) {
        const Narrow step = x[i] * l[i * rank + i];
        for (int k = 0; k < i; k++) x[k] -= l[i * rank + k] * step;
        x[i] = step * root[i];
      }
    }
  }

 private:
  // The prior's part of the diagonal never falls below the data's rounding error, nor does a pivot.
  static Narrow pivot_root(Narrow diagonal, Narrow reduced) {
    const Narrow floor = choose(RIDGE * diagonal > 1, RIDGE * diagonal, 1 - Narrow{});
    return square_root(floor + choose(reduced < 0, Narrow{}, reduced));
  }

  ByCandidate grams, lower;
  Array root;
};
