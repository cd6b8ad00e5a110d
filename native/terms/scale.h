// The twin of _mcmc/scale.py, which explains each update.
#pragma once

#include <limits>

#include "../conditional.h"
#include "../random.h"

constexpr double IMPOSSIBLE = -std::numeric_limits<double>::infinity();
constexpr double LEVEL_SPIKE = 0.25, SHAPE_SPIKE = 0.125, LOG_LEAST = -11.512925464970229;

using LogPrior = double (*)(double);  // of the logarithm of a scale over tau0

inline double log_one_plus_exp(double x) {
  return std::max(x, 0.) + std::log1p(std::exp(-std::abs(x)));
}

inline double half_cauchy(double x) { return x - log_one_plus_exp(2 * x); }

inline double spiked(double x) {
  if (!(x >= LOG_LEAST)) return IMPOSSIBLE;
  return 2 * LEVEL_SPIKE * x - (LEVEL_SPIKE + 0.5) * log_one_plus_exp(2 * x);
}

inline double ratio_prior(double x) {
  return x >= LOG_LEAST && x <= 1e-5 ? 2 * SHAPE_SPIKE * x : IMPOSSIBLE;
}

// The log likelihood's slope and curvature in the number of times that `value` is added.
struct Quadratic {
  double slope, curvature;

  Quadratic(const float* value, const float* residual, const Conditional& given)
      : slope(given.noise * dot(value, residual, given.n_cells)),
        curvature(given.noise * sum_of(given.n_cells, [&](int64_t i, auto width) {
                    const Floats each = load(value + i, width);
                    return load(given.weight + i, width) * each * each;
                  })) {}
};

inline float rescale_half_cauchy(const float* uniforms, double scale, double tau0,
                                 const float* value, const Conditional& given, Array residual) {
  const double gamma_squared = (tau0 * tau0 + scale * scale) / 2 / -std::log(uniforms[0]);
  const Quadratic data(value, residual.data(), given);
  const double prior = scale * scale / gamma_squared, precision = prior + data.curvature;
  const float step =
      (data.slope - prior) / precision + to_normal(uniforms[1]) / std::sqrt(precision);
  return given.try_change(value, residual.data(), uniforms[2], step) ? 1 + step : 1;
}

// It also takes the change off the residual.
template <class Prior>
float rescale_on_grid(const float* uniforms, Prior prior, const float* value,
                      const Conditional& given, float* residual) {
  constexpr int N_POINTS = 64;
  constexpr double SHORTEST = 0.03, LONGEST = 0.4;
  const Quadratic data(value, residual, given);
  const int current = uniforms[0] * N_POINTS;
  const double spacing = SHORTEST * std::pow(LONGEST / SHORTEST, uniforms[1]);
  double scores[N_POINTS], best = IMPOSSIBLE, whole = 0;
  for (int i = 0; i < N_POINTS; i++) {
    const double x = (i - current) * spacing, step = std::expm1(x);
    scores[i] = prior(x, step) + step * (data.slope - step * data.curvature / 2);
    if (i == current) scores[i] = std::max(scores[i], -1e30);
    best = std::max(best, scores[i]);
  }
  for (double& score : scores) score = whole += std::exp(score - best);
  int chosen = 0;
  while (chosen < N_POINTS - 1 && scores[chosen] < uniforms[2] * whole) chosen++;
  const float ratio = std::exp((chosen - current) * spacing);
  return given.try_change(value, residual, uniforms[3], ratio - 1) ? ratio : 1;
}

// `slope` and `curvature` are those of a further log density, in the two `parts`.
inline void rescale_level_and_shape(const float* uniforms, const float* scales, double tau0,
                                    const float* parts, const float* slope, const float* curvature,
                                    const Conditional& given, Array residual, float* ratios) {
  constexpr bool MOVES[3][2] = {{1, 1}, {0, 1}, {1, 0}};
  ratios[0] = ratios[1] = 1;
  for (const bool* moves : MOVES) {
    Array value(given.n_cells);
    const double along[2] = {moves[0] * ratios[0], moves[1] * ratios[1]};
    double logs[2], further_slope = 0, further_curvature = 0;
    for (int p = 0; p < 2; p++) {
      add_multiple(value.data(), along[p], parts + p * given.n_cells, given.n_cells);
      logs[p] = std::log(scales[p] / tau0 * ratios[p]);
      const double bent = curvature[2 * p] * along[0] + curvature[2 * p + 1] * along[1];
      further_slope += along[p] * slope[p] - bent * (ratios[p] - 1);
      further_curvature += bent * along[p];
    }
    auto prior = [&](double x, double step) {
      return spiked(logs[0] + moves[0] * x) +
             ratio_prior(logs[1] - logs[0] + (moves[1] - moves[0]) * x) +
             step * (further_slope - step * further_curvature / 2);
    };
    const float gain = rescale_on_grid(uniforms, prior, value.data(), given, residual.data());
    for (int p = 0; p < 2; p++) ratios[p] *= moves[p] ? gain : 1;
    uniforms += 4;
  }
}

inline double given_squares(const float* uniforms, double scale, double tau0, double n,
                            double squares, LogPrior prior) {
  const double mode = std::sqrt(squares / n), width = 0.6 / std::sqrt(2 * n);
  auto log_weight = [&](double x) {
    const double target = prior(x + std::log(mode / tau0)) - n * (x + std::expm1(-2 * x) / 2);
    return target + std::abs(x / width) + 2 * std::log1p(std::exp(-std::abs(x / width)));
  };
  const double proposed = width * std::log(uniforms[0] / (1. - uniforms[0]));
  const bool accepted =
      std::log(uniforms[1]) < log_weight(proposed) - log_weight(std::log(scale / mode));
  return accepted ? mode * std::exp(proposed) : scale;
}

// From `n` curves, whose squares sum to `of_level` and `of_shape`.
inline void level_and_shape_given_squares(const float* uniforms, double* scales, double tau0,
                                          double n, int64_t rank, double of_level,
                                          double of_shape) {
  const double ratio = scales[1] / scales[0], whole = of_level + of_shape / (ratio * ratio);
  const double level = scales[0] =
      given_squares(uniforms, scales[0], tau0, n * rank, whole, spiked);
  scales[1] = std::min(level, given_squares(uniforms + 2, ratio * level, level, n * (rank - 1),
                                            of_shape, ratio_prior));
}
