// The twin of `Conditional` in _mcmc/sampler.py: what a term is drawn given.
#pragma once

#include "correction.h"

struct Conditional {
  const float* weight;
  float noise;  // 1 / sigma^2
  int64_t n_cells;
  Correction correction;

  // Takes a change to the fit off a weighted residual.
  void subtract(const float* change, float* residual, float times = 1) const {
    each_vector(n_cells, [=](int64_t i, auto width) {
      const Floats weighted = load(weight + i, width) * (times * load(change + i, width));
      store(residual + i, load(residual + i, width) - weighted, width);
    });
  }

  // The same, but only if the change stands. Gives whether it does.
  bool try_change(const float* change, float* residual, float uniform, float times = 1) const {
    if (!correction || correction.waived) return subtract(change, residual, times), true;
    Array proposed(residual, residual + n_cells);
    subtract(change, proposed.data(), times);
    const double gain = correction.error(proposed.data()) - correction.error(residual);
    if (!correction.accepts(gain, uniform)) return false;
    std::copy(proposed.begin(), proposed.end(), residual);
    return true;
  }
};
