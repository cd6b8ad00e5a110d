// The twin of `CurveSampler.update` in _components/baseline/sampler.py, and of _model/cosines.py.
#pragma once

#include "../gaussian.h"
#include "../strips.h"
#include "scale.h"

// The prior of a curve's coefficients, and of its two settings.
struct CurvePrior {
  const float* frequencies;
  int64_t rank;
  float median, constant;

  // The reciprocals of the coefficients' standard deviations.
  Array roots(const float* settings) const {
    Array spectrum(rank);  // the square root of its reciprocal, up to a factor
    const double length_squared = std::exp(2. * settings[0]);
    auto at = [&](int64_t k) { return 1 + frequencies[k] * frequencies[k] * length_squared / 7; };
    double whole = 0;
    for (int64_t k = 0; k < rank; k++) {
      const double ratio = at(k) / at(1), root = spectrum[k] = ratio * ratio;
      if (frequencies[k] > 0) whole += 1 / (root * root);
    }
    const float factor = std::sqrt(whole) * std::exp(-settings[1]);
    for (int64_t k = 0; k < rank; k++)
      spectrum[k] = frequencies[k] > 0 ? factor * spectrum[k] : 1 / std::sqrt(constant);
    return spectrum;
  }

  double log_hyperprior(const float* settings) const {
    const double length = settings[0] - std::log(0.35);
    return half_cauchy(settings[1] - std::log(median)) - length * length / 2;
  }
};

// The coefficients change by `rotation` times a step, and the curve by `rotated` times it.
struct Curve {
  CurvePrior prior;
  Strips rotated;
  const float *rotation, *gram;
  float *coefficients, *settings;

  void update(Stream stream, const Conditional& given, float* residual) {
    constexpr float STRIDES[] = {0.35f, 0.6f};
    const int64_t n = prior.rank;
    const Array uniforms = stream.uniforms(n + 6), normals = to_normals(uniforms);
    Array sums(n);
    rotated.sums(residual, sums.data());
    const float proposed[] = {settings[0] + STRIDES[0] * normals[4],
                              settings[1] + STRIDES[1] * normals[5]};
    const float kept =
        given.correction && uniforms[1] < 1.f / 3 ? 1 - uniforms[2] * uniforms[2] : 0;
    Gaussian now(n), other(n);
    const double before = posterior(settings, sums, given.noise, now);
    const bool moves =
        !kept && std::log(uniforms[0]) < posterior(proposed, sums, given.noise, other) - before;
    Gaussian& chosen = moves ? other : now;
    for (int64_t i = 0; i < n; i++)
      sums[i] = (1 - kept) * chosen.gradient(i) + std::sqrt(1 - kept * kept) * normals[6 + i];
    const Array step = chosen.step(sums.data());
    Array change(given.n_cells);
    rotated.values(step.data(), change.data());
    if (!given.try_change(change.data(), residual, uniforms[3])) return;
    for (int64_t i = 0; i < n; i++) coefficients[i] += dot(rotation + i * n, step.data(), n);
    if (moves) std::copy_n(proposed, 2, settings);
  }

 private:
  // Factors the step's posterior under these settings. Gives their log posterior.
  double posterior(const float* at, const Array& sums, float noise, Gaussian& step) const {
    const int64_t n = prior.rank;
    const Array roots = prior.roots(at);
    Gaussian scaled(n);
    Array gradient(n);
    add_multiple(gradient.data(), noise, sums.data(), n);
    double evidence = prior.log_hyperprior(at);
    for (int64_t k = 0; k < n; k++) {
      const float unit = roots[k] * coefficients[k];
      add_multiple(scaled.row(k), roots[k], rotation + k * n, n);
      add_multiple(gradient.data(), -unit, scaled.row(k), n);
      add_multiple(step.row(k), noise, gram + k * n, n);
      evidence += std::log(roots[k]) - unit * unit / 2.;
    }
    step.add_square_of(scaled);
    for (int64_t i = 0; i < n; i++) step.row(i)[i] *= 1 + RIDGE / 2, step.gradient(i) = gradient[i];
    evidence -= step.factor();
    for (int64_t i = 0; i < n; i++) evidence += step.gradient(i) / 2. * step.gradient(i);
    return evidence;
  }
};
