// The twin of _model/rules.py: which rules a node's ancestors leave, and a draw from them.
#pragma once

#include <array>
#include <cmath>
#include <numeric>
#include <vector>

#include "trees.h"

struct TreePrior {
  const int32_t* n_codes;
  const bool *has_missing, *categorical;
  int32_t n_usable, max_depth;
  float base, power;
  std::vector<float> ends = {};  // the running total of the columns' weights, if they are not equal
  std::array<float, MAX_DEPTH + 1> splits = by_depth();

  std::array<float, MAX_DEPTH + 1> by_depth() const {
    std::array<float, MAX_DEPTH + 1> chances{};
    for (int depth = 0; depth < std::min(max_depth, MAX_DEPTH); depth++)
      chances[depth] = base * std::pow(1.f + depth, -power);
    return chances;
  }

  double weight(int64_t column) const {
    return ends.empty() ? 1 : double(ends[column]) - (column ? ends[column - 1] : 0);
  }
  double total_weight() const { return ends.empty() ? n_usable : ends.back(); }

  float split_probability(uint32_t node, int n_columns) const {
    return n_columns > 0 ? splits[std::min(depth_of(node), MAX_DEPTH)] : 0;
  }
};

// A few distinct numbers, in increasing order.
struct Taken {
  int n = 0;
  int64_t values[MAX_DEPTH + 1];

  void add(int64_t value) {
    if (std::count(values, values + n, value)) return;
    int place = n++;
    for (; place && values[place - 1] > value; place--) values[place] = values[place - 1];
    values[place] = value;
  }

  // The k-th natural number that is not among them.
  int64_t skip(int64_t k) const {
    for (int i = 0; i < n; i++) k += values[i] <= k;
    return k;
  }
};

// The rules above a node, and whether it is inside each.
struct Ancestors {
  int n = 0;
  Rule rule[MAX_DEPTH + 1];
  bool inside[MAX_DEPTH + 1];

  Ancestors(const Tree& tree, uint32_t node) {
    for (; node > 1; node /= 2) rule[n] = tree.rule[tree.slot_of(node | 1)], inside[n++] = node & 1;
  }
};

// What the ancestors of a node leave of one column.
struct Choices {
  int64_t n_rules, first = 1, last;
  bool missing;
  Taken levels;  // counted from 0

  Choices(const TreePrior& prior, const Ancestors& above, int32_t column) {
    bool isolated = false;
    missing = prior.has_missing[column], last = prior.n_codes[column];
    for (int i = 0; i < above.n; i++) {
      const Rule& rule = above.rule[i];
      if (rule.column != column) continue;
      missing &= above.inside[i] == (rule.low == 0);
      if (above.inside[i]) {
        last = std::min<int64_t>(last, rule.high), isolated = true;
      } else {
        first = std::max(first, rule.high + int64_t{1}), levels.add(rule.low - int64_t{1});
      }
    }
    int64_t n_levels = isolated ? 1 : prior.n_codes[column] - int64_t{levels.n};
    int64_t n_ordered = std::max<int64_t>(missing ? 2 * (last - first) + 1 : last - first, 0);
    n_rules = prior.categorical[column] ? (n_levels > 1 ? n_levels : 0) : n_ordered;
  }
};

// The columns that have no rule left.
inline Taken exhausted(const TreePrior& prior, const Ancestors& above) {
  Taken spent;
  for (int i = 0; i < above.n; i++) {
    if (!Choices(prior, above, above.rule[i].column).n_rules) spent.add(above.rule[i].column);
  }
  return spent;
}

inline int64_t uniform_below(float uniform, int64_t n) {
  return std::max<int64_t>(std::min(int64_t(uniform * n), n - 1), 0);
}

// As `Taken::skip`, on the line of the columns' weights.
inline int64_t by_weight(const std::vector<float>& ends, const Taken& spent, float uniform) {
  auto start = [&](int i) { return spent.values[i] ? ends[spent.values[i] - 1] : 0; };
  float left = ends.back();
  for (int i = 0; i < spent.n; i++) left -= ends[spent.values[i]] - start(i);
  float point = uniform * left;
  for (int i = 0; i < spent.n; i++)
    point += start(i) <= point ? ends[spent.values[i]] - start(i) : 0;
  return std::upper_bound(ends.begin(), ends.end() - 1, point) - ends.begin();
}

// Some column must have a rule left.
inline Rule draw_rule(const TreePrior& prior, const Ancestors& above, const Taken& spent,
                      const float* uniforms) {
  int32_t column = spent.skip(uniform_below(uniforms[0], prior.n_usable - spent.n));
  if (!prior.ends.empty()) {
    int64_t weighted = by_weight(prior.ends, spent, uniforms[0]);
    // Rounding can land on a column that has no rule left.
    if (!std::count(spent.values, spent.values + spent.n, weighted)) column = weighted;
  }
  Choices left(prior, above, column);
  int64_t k = uniform_below(uniforms[1], left.n_rules), n_cuts = left.last - left.first;
  int32_t level = 1 + left.levels.skip(k);
  int32_t high = k == 2 * n_cuts ? 0 : left.first + (k < n_cuts ? k : k - n_cuts);
  return prior.categorical[column] ? Rule{column, level, level} : Rule{column, k < n_cuts, high};
}
