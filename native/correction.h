// The twin of `Correction` in _mcmc/likelihood.py: the exact log likelihood less the surrogate's,
// up to a constant. Each formula is the twin of the `errors` beside which Python names it.
#pragma once

#include "arrays.h"
#include "counts.h"
#include "special.h"

class Correction {
 public:
  enum Formula { NONE, PROBIT, RATES, COUNTS, VARIANCE, GENERAL_COUNTS };
  static constexpr int N_ARRAYS[] = {0, 10, 10, 5, 4, 9};

  Correction() = default;

  // A cell's step from the reference is (`centre` - residual) * `per_residual`.
  Correction(Formula formula, int32_t n_blocks, bool waived, int64_t n_cells, const float* centre,
             const float* per_residual, std::vector<const float*> arrays)
      : n_blocks(n_blocks),
        waived(waived),
        formula(formula),
        n_cells(n_cells),
        centre(centre),
        per_residual(per_residual),
        arrays(arrays) {
    each_vector(n_cells, [&](int64_t i, auto width) {
      if (!any(load(per_residual + i, width) != 0)) return;
      const bool plain = formula <= RATES && width == WIDTH &&
                         !any((load(arrays[EVENTS] + i, width) != 0) |
                              (load(arrays[TRIALS] + i, width) > FEW_TRIALS));
      (plain ? without_events : others).push_back(i);
    });
  }

  explicit operator bool() const { return formula != NONE; }

  double error(const float* residual) const {
    auto sum = [&](const std::vector<int64_t>& places, auto of_cells) {
      double whole = 0;
      for (size_t start = 0; start < places.size(); start += RUN / WIDTH) {
        Floats partial{};
        for (size_t k = start; k < std::min(start + RUN / WIDTH, places.size()); k++)
          partial += of_cells(places[k]);
        whole += total(partial);
      }
      return whole;
    };
    return sum(without_events, [&](int64_t i) { return of_survivors(residual, i); }) +
           sum(others, [&](int64_t i) {
             return of_any(residual, i, std::min<int64_t>(WIDTH, n_cells - i));
           });
  }

  bool accepts(double change, float uniform) const {
    return waived || std::log1p(-uniform) < change;
  }

  int32_t n_blocks = 0;
  bool waived = false;

 private:
  enum { FIT, TRIALS, EVENTS, SLOPE, WEIGHT, VALUE, SERIES };  // a probit's arrays
  static constexpr float NEAR = 0.1f, FEW_TRIALS = 16, TINY_CHANCE = -15, SHORT_STEP = 0.04f;

  // Of cells with few trials and no event, as most are in survival data.
  Floats of_survivors(const float* residual, int64_t i) const {
    const Floats step = (load(centre + i) - load(residual + i)) * load(per_residual + i);
    const Floats x = load(arrays[FIT] + i) + step;
    const Floats log_none = any(x > QUICK_LIMIT) ? LogCdfs(x).above : quick_log_above(x);
    return load(arrays[TRIALS] + i) * log_none -
           step * (load(arrays[SLOPE] + i) - 0.5f * step * load(arrays[WEIGHT] + i));
  }

  Floats of_any(const float* residual, int64_t i, int width) const {
    auto read = [=](const float* array) {
      return width == WIDTH ? load(array + i) : load(array + i, width);
    };
    auto array = [&](int number) { return read(arrays[number]); };
    const Floats step = (read(centre) - read(residual)) * read(per_residual);
    if (formula == COUNTS) {
      return step * (array(0) + 0.5f * step * array(1)) -
             array(2) * bend(array(3), array(4) * step);
    }
    if (formula == VARIANCE) {
      const Floats fall = Exponential(-step).less_one();
      const Floats curve = (array(2) - array(1)) * (fall + step) - 0.5f * array(1) * fall * fall;
      return step * (array(3) + 0.5f * array(0) * step) + curve;
    }
    if (formula == GENERAL_COUNTS) {
      const Floats chance =
          log_count_chance(array(1), array(2) + step, array(3) + array(5) * step, array(4));
      return array(0) * chance - array(6) - step * (array(7) - 0.5f * step * array(8));
    }
    const Ints by_series = (absolute(step) < NEAR) & (array(TRIALS) > FEW_TRIALS);
    Floats series{};
    if (any(by_series)) {
      for (int power = 3; power >= 0; power--) series = step * (series + array(SERIES + power));
      if (!any((by_series ^ -1) & (array(TRIALS) > 0))) return series;
    }
    const LogCdfs logs(array(FIT) + step);
    Floats of_event = logs.below;
    if (formula == RATES) {
      const Floats rate = choose(logs.above > -1e-30f, everywhere(1e-30f), -logs.above);
      of_event = choose(logs.below < TINY_CHANCE, logs.below, logarithm(rate));
    }
    const Floats exact = array(EVENTS) * of_event + (array(TRIALS) - array(EVENTS)) * logs.above;
    return choose(by_series, series,
                  exact - array(VALUE) - step * (array(SLOPE) - 0.5f * step * array(WEIGHT)));
  }

  static Floats bend(Floats share, Floats step) {
    const Floats variance = share * (1 - share);
    const Floats series = 1 + step * (1.f / 3) * (1 - 2 * share + step * (0.25f - 1.5f * variance));
    const Floats direct = log_one_plus(share * Exponential(step).less_one()) - share * step;
    return choose(absolute(step) < SHORT_STEP, 0.5f * variance * step * step * series, direct);
  }

  Formula formula = NONE;
  int64_t n_cells = 0;
  const float *centre = nullptr, *per_residual = nullptr;
  std::vector<const float*> arrays;
  std::vector<int64_t> without_events, others;  // where each vector starts, if it has any weight
};
