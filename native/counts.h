// The twins of `log_chances` in _outcomes/counts/likelihood.py, and of its use in general.py.
#pragma once

#include "special.h"

inline Floats log_ratio(Floats top, Floats bottom, Floats gap) {
  const Ints near = absolute(gap) < 0.5f * bottom;
  return log_one_plus(where(near, gap / bottom)) +
         logarithm(choose(near, everywhere(1), top / bottom));
}

inline Floats stirling_error(Floats x) {
  const Ints small = x < 2;
  const Floats y = choose(small, x + 2, x);
  const Floats fraction = 1 / (12 * y + 2 / (5 * y + 53 / (42 * y + 1170 / (53 * y + 53.6f / y))));
  if (!any(small)) return fraction;
  const Floats steps = (x + 0.5f) * log_one_plus(1 / x) + (x + 1.5f) * log_one_plus(1 / (x + 1));
  return fraction + where(small, steps - 2);
}

// Up to a constant, and over the chance that the row is no extra zero.
[[gnu::noinline]] inline Floats log_count_chance(Floats count, Floats log_mean,
                                                 Floats log_dispersion, Floats log_odds) {
  log_dispersion = choose(log_dispersion < -28, everywhere(-28), log_dispersion);
  log_dispersion = choose(log_dispersion > 20, everywhere(20), log_dispersion);
  const Floats mean = Exponential(log_mean).value(), size = Exponential(-log_dispersion).value();
  const Floats gap = count - mean, both = count + size;
  const Floats of_count = log_ratio(count * ((mean + size) / both), mean, gap * (size / both));
  const Floats deviance =
      where(count > 0, count * of_count) - size * log_ratio(both, mean + size, gap);
  const Floats saturated = stirling_error(both) - stirling_error(size);
  const Floats ordinary = saturated - 0.5f * log_one_plus(count / size) - deviance;
  const Floats larger = choose(ordinary > log_odds, ordinary, log_odds);
  const Floats either = larger + log_one_plus(Exponential(-absolute(ordinary - log_odds)).value());
  return choose(count > 0, ordinary, either);
}
