// The calls that work on the other terms. Each reads its arguments in the order that Python gives
// them.
#pragma once

#include "../arguments.h"
#include "baseline.h"
#include "smooth.h"

namespace calls {

inline void uniform(Arguments& in) {
  int64_t n = 0;
  const Stream stream = in.stream();
  float* out = in.next<float>({&n});
  each_vector(n, [&](int64_t i, auto width) { store(out + i, stream.uniforms_at(i), width); });
}

// The twin of `Gaussian.update` in _outcomes/continuous/gaussian.py.
inline void sigma(Arguments& in) {
  const Stream stream = in.stream();
  const float degrees = in.number<float>(), of_prior = in.number<float>();
  const float floor = in.number<float>();
  const float *weight = in.by_cell(), *response = in.by_cell(), *fit = in.by_cell();
  const double squares = sum_of(in.n_cells(), [=](int64_t i, auto width) {
    const Floats error = load(response + i, width) - load(fit + i, width);
    return load(weight + i, width) * error * error;
  });
  const float drawn = std::sqrt((of_prior + squares) / (2 * stream.gamma(degrees / 2)));
  *in.next<float>() = std::max(drawn, floor);
}

inline void rescale_one(Arguments& in) {
  int64_t three = 3;
  const float* uniforms = in.next<float>({&three});
  const float scale = in.number<float>(), tau0 = in.number<float>(), *value = in.by_cell();
  const Conditional given = in.conditional();
  const float* residual = in.by_cell();
  *in.next<float>() = rescale_half_cauchy(uniforms, scale, tau0, value, given,
                                          Array(residual, residual + given.n_cells));
}

inline void rescale_both(Arguments& in) {
  int64_t two = 2, three = 3, four = 4;
  const float *uniforms = in.next<float>({&three, &four}), *scales = in.next<float>({&two});
  const float tau0 = in.number<float>();
  const float* parts = in.next<float>({&two, &in.n_rows, &in.row_length});
  const float *slope = in.next<float>({&two}), *curvature = in.next<float>({&two, &two});
  const Conditional given = in.conditional();
  const float* residual = in.by_cell();
  rescale_level_and_shape(uniforms, scales, tau0, parts, slope, curvature, given,
                          Array(residual, residual + given.n_cells), in.next<float>({&two}));
}

// Once the cells' shape is known. There may be no functions.
inline Strips read_strips(Arguments& in) {
  Strips strips{in.n_rows, in.row_length, in.number<bool>(), nullptr, 0};
  int64_t size = strips.size();
  strips.functions = in.optional({&strips.rank, &size});
  return strips;
}

inline void curve(Arguments& in) {
  int64_t two = 2;
  const Stream stream = in.stream();
  const Conditional given = in.conditional();
  Strips rotated = read_strips(in);
  int64_t& n = rotated.rank;
  require(n > 1, "a curve has too few functions");
  const CurvePrior prior{in.next<float>({&n}), n, in.number<float>(), in.number<float>()};
  Curve curve{prior,
              rotated,
              in.next<float>({&n, &n}),
              in.next<float>({&n, &n}),
              in.next<float>({&n}),
              in.next<float>({&two})};
  curve.update(stream, given, in.by_cell());
}

inline void curve_precisions(Arguments& in) {
  int64_t n = 0, two = 2;
  const float* frequencies = in.next<float>({&n});
  require(n > 1, "a curve has too few functions");
  const CurvePrior prior{frequencies, n, 1, in.number<float>()};
  const Array roots = prior.roots(in.next<float>({&two}));
  multiply(roots.data(), roots.data(), n, in.next<float>({&n}));
}

// The smooth term's blocks, once the cells' shape is known.
struct SmoothArguments {
  explicit SmoothArguments(Arguments& in) : cosines(read_strips(in)) {
    int64_t n_codes = N_CODES, n_rows = 0, &n = parts.n_functions, &n_blocks = parts.n_blocks;
    first.codes = in.next<uint8_t>({&n_blocks, &first.n_columns, &n_rows, &in.row_length});
    first.column = in.next<int32_t>({&n_blocks, &n});
    first.values = in.next<float>({&n_blocks, &n, &n_codes});
    parts.members = in.next<bool>({&n_blocks, &parts.n_parts, &n});
    parts.is_bend = in.next<bool>({&n_blocks, &parts.n_parts});
    require(n_rows == 1 || n_rows == in.n_rows, "the codes do not fit the cells");
    first.n_cells = n_rows * in.row_length, first.n_functions = n, size = cosines.rank + n;
  }

  Functions functions(int64_t block) const {
    require(block >= 0 && block < parts.n_blocks, "there is no such block");
    Tables its = first;
    its.codes += block * its.n_columns * its.n_cells, its.column += block * its.n_functions;
    its.values += block * its.n_functions * N_CODES;
    for (int64_t k = 0; k < its.n_functions; k++)
      require(its.column[k] >= 0 && its.column[k] < its.n_columns, "a function has no column");
    return {cosines, its};
  }

  float* grams(Arguments& in) { return in.next<float>({&parts.n_blocks, &size, &size}); }
  float* coefficients(Arguments& in) {
    return in.next<float>({&parts.n_blocks, &parts.n_functions});
  }
  float* sds(Arguments& in) { return in.next<float>({&parts.n_blocks, &parts.n_parts}); }
  float* shared(Arguments& in) { return cosines.rank ? in.next<float>({&cosines.rank}) : nullptr; }

  Strips cosines;
  Tables first{};
  Parts parts{};
  int64_t size;
};

// Visits `n_visits` blocks, in one sweep of `every`.
inline void smooth_blocks(Arguments& in) {
  int64_t two = 2;
  const Stream stream = in.stream();
  const uint32_t every = in.number<int32_t>(), n_visits = in.number<int32_t>();
  const Conditional given = in.conditional();
  SmoothArguments of(in);
  const float *grams = in.number<bool>() ? of.grams(in) : nullptr, *scales = in.next<float>({&two});
  const float* of_curve = of.shared(in);
  float *curve = of.shared(in), *coefficients = of.coefficients(in), *sds = of.sds(in);
  float* residual = in.by_cell();
  if (!every || stream.sweep % every) return;
  const int64_t n_shared = of.cosines.rank, n = of.parts.n_functions, n_blocks = of.parts.n_blocks;
  Array both(of.size), gram(grams ? 0 : of.size * of.size);
  std::copy_n(curve, n_shared, both.begin());
  for (uint32_t turn = 0; turn < n_visits; turn++) {
    const int64_t number = (stream.sweep / every % n_blocks * n_visits + turn) % n_blocks;
    const Functions functions = of.functions(number);
    if (!grams) functions.gram(given.weight, gram.data());
    std::copy_n(coefficients + number * n, n, &both[n_shared]);
    Block(functions, of.parts, number, grams ? grams + number * of.size * of.size : gram.data())
        .draw(stream.branch(turn), given, of_curve, scales, both.data(),
              sds + number * of.parts.n_parts, residual);
    std::copy_n(&both[n_shared], n, coefficients + number * n);
  }
  std::copy_n(both.begin(), n_shared, curve);
}

inline void smooth_slack(Arguments& in) {
  int64_t two = 2;
  const int32_t number = in.number<int32_t>();
  const Conditional given = in.conditional();
  SmoothArguments of(in);
  const float *grams = of.grams(in), *sds = of.sds(in), *of_curve = of.shared(in);
  const float* coefficients = in.next<float>({&of.size});
  float* parts = in.next<float>({&two, &in.n_rows, &in.row_length});
  float *slope = in.next<float>({&two}), *curvature = in.next<float>({&two, &two});
  float* fits = in.next<float>({&two, &of.size});
  const int64_t n = of.size;
  const Functions functions = of.functions(number);
  const Block block(functions, of.parts, number, grams + number * n * n);
  const Array precision = block.precisions(of_curve, sds + number * of.parts.n_parts);
  for (int p = 0; p < 2; p++) {
    Array fit = block.take_up(given, precision, parts + p * given.n_cells);
    std::copy_n(fit.begin(), n, fits + p * n);
    multiply(fit.data(), precision.data(), n, fit.data());
    slope[p] = dot(fit.data(), coefficients, n);
    for (int q = 0; q <= p; q++)
      curvature[2 * p + q] = curvature[2 * q + p] = dot(fit.data(), fits + q * n, n);
  }
}

inline void smooth_sds(Arguments& in) {
  int64_t two = 2;
  Parts parts{};
  const Stream stream = in.stream();
  parts.members = in.next<bool>({&parts.n_blocks, &parts.n_parts, &parts.n_functions});
  parts.is_bend = in.next<bool>({&parts.n_blocks, &parts.n_parts});
  const float* medians = in.next<float>({&two});
  const float* coefficients = in.next<float>({&parts.n_blocks, &parts.n_functions});
  float* sds = in.next<float>({&parts.n_blocks, &parts.n_parts});
  sds_given_coefficients(stream, parts, medians, coefficients, sds, in.next<float>({&two}));
}

inline void smooth_grams(Arguments& in) {
  const float* weight = in.by_cell();
  SmoothArguments of(in);
  float* grams = of.grams(in);
  for (int64_t block = 0; block < of.parts.n_blocks; block++)
    of.functions(block).gram(weight, grams + block * of.size * of.size);
}

// The sum over some blocks, from `start` on, of their functions times their coefficients.
inline void smooth_values(Arguments& in) {
  in.n_rows = in.number<int32_t>(), in.row_length = in.number<int32_t>();
  SmoothArguments of(in);
  int64_t n_blocks = 0, n_rows = of.first.n_cells / in.row_length;
  const int32_t start = in.number<int32_t>();
  const float* coefficients = in.next<float>({&n_blocks, &of.parts.n_functions});
  float* out = in.next<float>({&n_rows, &in.row_length});
  std::fill_n(out, of.first.n_cells, 0.f);
  for (int64_t i = 0; i < n_blocks; i++)
    of.functions(start + i).tables.add_values(coefficients + i * of.parts.n_functions, out);
}

}  // namespace calls
