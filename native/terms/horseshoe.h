// The twin of _components/smooth/horseshoe.py, and of `Block` in blocks.py.
#pragma once

#include "../random.h"

constexpr float WIDEST_SD = 2, NARROWEST_SD = 1e-9f;

// Which functions each part of some blocks has, and whether the part is a bend.
struct Parts {
  const bool *members, *is_bend;  // (block, part, function) and (block, part)
  int64_t n_blocks, n_parts, n_functions;

  // Each function's part, or `n_parts` for padding.
  std::vector<int> of_functions(int64_t block) const {
    std::vector<int> found(n_functions, n_parts);
    for (int part = 0; part < n_parts; part++) {
      const bool* its = members + (block * n_parts + part) * n_functions;
      for (int64_t k = 0; k < n_functions; k++) found[k] = its[k] ? part : found[k];
    }
    return found;
  }
};

inline void sds_given_coefficients(Stream stream, const Parts& parts, const float* medians,
                                   const float* coefficients, float* sds, float* scales) {
  const int64_t n = parts.n_functions, n_parts = parts.n_parts, length = n + 3 * n_parts + 4;
  const Array uniforms = stream.uniforms(parts.n_blocks * length);
  Array squared = to_normals(uniforms);
  multiply(squared.data(), squared.data(), squared.size(), squared.data());
  auto precision = [](double sd) { return 1 / (sd * sd); };
  double rates[2], chi_squared[2];
  for (int kind = 0; kind < 2; kind++) {
    rates[kind] = -std::log(uniforms[length - 2 + kind]) /
                  (precision(medians[kind]) + precision(scales[kind]));
    chi_squared[kind] = squared[length - 4 + kind];
  }
  for (int64_t block = 0; block < parts.n_blocks; block++, coefficients += n, sds += n_parts) {
    const float *its_uniforms = &uniforms[block * length], *noise = &squared[block * length];
    const std::vector<int> part_of = parts.of_functions(block);
    Array squares(n_parts + 1), of_noise(n_parts + 1), sizes(n_parts + 1);
    for (int64_t k = 0; k < n; k++) {
      squares[part_of[k]] += coefficients[k] * coefficients[k];
      of_noise[part_of[k]] += noise[k], sizes[part_of[k]]++;
    }
    for (int64_t part = 0; part < n_parts; part++) {
      const bool kind = parts.is_bend[block * n_parts + part];
      const double rate =
          -std::log(its_uniforms[n + part]) / (precision(scales[kind]) + precision(sds[part]));
      const float drawn =
          std::sqrt((2 * rate + squares[part]) / (of_noise[part] + noise[n + n_parts + part]));
      if (drawn < WIDEST_SD && drawn > NARROWEST_SD) sds[part] = drawn;
      if (sizes[part]) rates[kind] += rate, chi_squared[kind] += noise[n + 2 * n_parts + part];
    }
  }
  for (int kind = 0; kind < 2; kind++) {
    const float drawn = std::sqrt(2 * rates[kind] / chi_squared[kind]);
    scales[kind] = std::clamp(drawn, NARROWEST_SD, 1 / NARROWEST_SD);
  }
}
