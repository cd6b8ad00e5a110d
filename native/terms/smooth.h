// The twin of _components/smooth/sampler.py and slack.py, for one block at a time.
#pragma once

#include "../conditional.h"
#include "../gaussian.h"
#include "../strips.h"
#include "horseshoe.h"
#include "tables.h"

// The baseline's shared cosines, and then the functions of one block.
struct Functions {
  Strips cosines;
  Tables tables;

  int64_t size() const { return cosines.rank + tables.n_functions; }
  int64_t n_cells() const { return cosines.n_rows * cosines.row_length; }

  // The sum over all cells of the values times each function.
  Array sums(const float* values) const {
    Array out(size()), by_profile;
    cosines.sums(values, out.data());
    tables.add_sums(add_rows(values, by_profile), &out[cosines.rank]);
    return out;
  }

  // Writes into each cell the functions times their coefficients.
  void values(const float* coefficients, float* out) const {
    Array own(tables.n_cells);
    cosines.values(coefficients, out);
    tables.add_values(coefficients + cosines.rank, own.data());
    for (int64_t i = 0; i < n_cells(); i += tables.n_cells)
      add_multiple(out + i, 1, own.data(), tables.n_cells);
  }

  void gram(const float* weight, float* out) const {
    const int64_t n = size(), n_shared = cosines.rank;
    Array weighted(n_cells()), by_profile;
    tables.gram(add_rows(weight, by_profile), out + n_shared * (n + 1), n);
    for (int64_t k = 0; k < n_shared; k++) {
      cosines.spread(cosines.function(k), weighted.data());
      multiply(weighted.data(), weight, n_cells(), weighted.data());
      const Array row = sums(weighted.data());
      for (int64_t j = k; j < n; j++) out[k * n + j] = out[j * n + k] = row[j];
    }
  }

 private:
  // In a panel the rows share their codes, so their values are added first.
  const float* add_rows(const float* values, Array& room) const {
    if (tables.n_cells == n_cells()) return values;
    room.assign(tables.n_cells, 0);
    for (int64_t i = 0; i < n_cells(); i += tables.n_cells)
      add_multiple(room.data(), 1, values + i, tables.n_cells);
    return room.data();
  }
};

// A reversible step for a Gaussian whose data have the precision `noise` * `gram`. `normals` has
// two rows, `stride` apart.
inline Array damped_step(const float* gram, float noise, const Array& of_prior,
                         const Array& gradient, const float* normals, int64_t stride, float fresh) {
  constexpr float DAMPING = 0x1p-16f;
  const int64_t n = of_prior.size();
  Gaussian step(n);
  Array scaled(n);
  for (int64_t i = 0; i < n; i++) {
    const int64_t first = i / WIDTH * WIDTH;
    add_multiple(step.row(i) + first, noise, gram + i * n + first, n - first);
    const float damping = DAMPING * (step.row(i)[i] + of_prior[i]);
    step.row(i)[i] += of_prior[i] + damping;
    step.gradient(i) = fresh * (gradient[i] + std::sqrt(damping) * normals[i]);
    scaled[i] = std::sqrt(fresh * (2 - fresh)) * normals[stride + i];
  }
  return step.draw(scaled);
}

// One block's coefficients and sds, along with the baseline's shared coefficients.
class Block {
 public:
  Block(const Functions& functions, const Parts& parts, int64_t number, const float* gram)
      : functions(functions),
        n(functions.size()),
        n_shared(functions.cosines.rank),
        n_parts(parts.n_parts),
        part_of(parts.of_functions(number)),
        is_bend(parts.is_bend + number * n_parts),
        gram(gram) {
    part_of.insert(part_of.begin(), n_shared, n_parts);
  }

  // Of the prior. Padding has 1.
  Array precisions(const float* of_curve, const float* sds) const {
    Array found(n, 1);
    std::copy_n(of_curve, n_shared, found.begin());
    for (int64_t k = n_shared; k < n; k++) {
      if (part_of[k] < n_parts) found[k] = 1 / (sds[part_of[k]] * sds[part_of[k]]);
    }
    return found;
  }

  // Draws the coefficients, and then rescales each part along with its sd.
  void draw(Stream stream, const Conditional& given, const float* of_curve, const float* scales,
            float* coefficients, float* sds, float* residual) const {
    const int64_t length = n + 2 * n_parts + 2;
    const Array uniforms = stream.uniforms(2 * length), normals = to_normals(uniforms);
    auto fresh = [&](int row) {
      const float share = std::min(2 * uniforms[(row + 1) * length - 2], 1.f);
      return given.correction ? share * share : 1;
    };
    Array change(given.n_cells);
    auto stands = [&](const Array& step, int row) {
      functions.values(step.data(), change.data());
      return given.try_change(change.data(), residual, uniforms[(row + 1) * length - 1]);
    };
    const Array precision = precisions(of_curve, sds);
    Array sums = functions.sums(residual), gradient(n);
    for (int64_t k = 0; k < n; k++)
      gradient[k] = (sums[k] *= given.noise) - precision[k] * coefficients[k];
    Array step =
        damped_step(gram, given.noise, precision, gradient, normals.data(), length, fresh(0));
    for (int64_t k = n_shared; k < n; k++) step[k] *= part_of[k] < n_parts;
    if (given.correction && !stands(step, 0)) std::fill(step.begin(), step.end(), 0.f);
    for (int64_t k = 0; k < n; k++) sums[k] -= given.noise * dot(gram + k * n, step.data(), n);
    add_multiple(coefficients, 1, step.data(), n);

    Array of_growth(n_parts), further(n);
    for (int64_t part = 0; part < n_parts; part++) {
      const float variance = sds[part] * sds[part], scale = scales[is_bend[part]];
      of_growth[part] =
          -2 * std::log(uniforms[n + n_parts + part]) * variance / (scale * scale + variance);
    }
    const Array growth =
        draw_growth(coefficients, sums, given.noise, of_growth, &normals[n], length, fresh(1));
    for (int64_t k = 0; k < n; k++) further[k] = growth[part_of[k]] * coefficients[k];
    bool inside = true;
    for (int64_t part = 0; part < n_parts; part++)
      inside &= std::abs(1 + growth[part]) * sds[part] < WIDEST_SD;
    if (inside && (!given.correction || stands(further, 1))) {
      add_multiple(coefficients, 1, further.data(), n);
      add_multiple(step.data(), 1, further.data(), n);
      for (int64_t part = 0; part < n_parts; part++)
        sds[part] = std::max(std::abs(1 + growth[part]) * sds[part], NARROWEST_SD);
    }
    if (!given.correction) stands(step, 0);  // both changes in one pass
  }

  // Regresses `values` on the functions, and leaves in them what that cannot fit. Gives the fit.
  Array take_up(const Conditional& given, const Array& precision, float* values) const {
    Array scratch(given.n_cells), none(n);
    multiply(values, given.weight, given.n_cells, scratch.data());
    Array sums = functions.sums(scratch.data());
    for (float& sum : sums) sum *= given.noise;
    Array fit = damped_step(gram, given.noise, precision, sums, none.data(), 0, 1);
    functions.values(fit.data(), scratch.data());
    add_multiple(values, -1, scratch.data(), given.n_cells);
    return fit;
  }

 private:
  // The share by which each part grows. One more entry, of 0, is for the functions in no part.
  Array draw_growth(const float* coefficients, const Array& sums, float noise,
                    const Array& of_prior, const float* normals, int64_t stride,
                    float fresh) const {
    Array by_function(n_parts * n), of_parts(n_parts * n_parts), gradient(n_parts);
    std::vector<bool> in_use(n_parts);
    for (int64_t k = 0; k < n; k++) {
      if (part_of[k] == n_parts) continue;
      add_multiple(&by_function[part_of[k] * n], coefficients[k], gram + k * n, n);
      gradient[part_of[k]] += coefficients[k] * sums[k], in_use[part_of[k]] = true;
    }
    for (int64_t k = 0; k < n; k++) {
      for (int64_t part = 0; part < n_parts && part_of[k] < n_parts; part++)
        of_parts[part * n_parts + part_of[k]] += by_function[part * n + k] * coefficients[k];
    }
    add_multiple(gradient.data(), -1, of_prior.data(), n_parts);
    Array growth = damped_step(of_parts.data(), noise, of_prior, gradient, normals, stride, fresh);
    for (int64_t part = 0; part < n_parts; part++) growth[part] *= in_use[part];
    return growth;
  }

  const Functions& functions;
  const int64_t n, n_shared, n_parts;
  std::vector<int> part_of;
  const bool* is_bend;
  const float* gram;
};
