// Each row's sum of leaves under each kept draw, in float32.
//
// A few small trees together have only a few dozen combinations of leaves. So their sums are
// tabulated, and a row then takes one addition for all those trees.
#pragma once

#include <vector>

#include "../vectors.h"
#include "trees.h"

// Leaves listed draw by draw and tree by tree, as in _model/forests.py.
struct Forests {
  int64_t n_draws, n_trees, n_listed, rank;
  const uint8_t* n_leaves;
  const int32_t *leaf, *rule;
  const float* coefficients;
};

template <class Lanes>  // a vector of coefficients
class Predictor {
 public:
  Predictor(const Forests& forests, Bins bins)
      : forests(forests),
        bins(bins),
        n_vectors((forests.rank + N_LANES - 1) / N_LANES),
        slots(bins.n_cells),
        combination(bins.n_cells),
        table(MAX_LEAVES * n_vectors),
        sums(DRAWS_AT_ONCE * bins.n_cells * n_vectors) {}

  // `out` is (row, rank, draw), with these strides for the first two.
  void fill(double* out, int64_t row_stride, int64_t rank_stride) {
    const int64_t size = bins.n_cells * n_vectors;
    for (int64_t first = 0; first < forests.n_draws; first += DRAWS_AT_ONCE) {
      const int64_t n = std::min(DRAWS_AT_ONCE, forests.n_draws - first);
      std::fill(sums.begin(), sums.end(), Lanes{});
      for (int64_t i = 0; i < n; i++) add_draw(first + i, &sums[i * size]);
      for (int64_t row = 0; row < bins.n_cells; row++) {
        for (int64_t k = 0; k < forests.rank; k++) {
          double* to = out + row * row_stride + k * rank_stride + first;
          for (int64_t i = 0; i < n; i++)
            to[i] = sums[i * size + row * n_vectors + k / N_LANES][k % N_LANES];
        }
      }
    }
  }

 private:
  static constexpr int64_t N_LANES = sizeof(Lanes) / sizeof(float);
  static constexpr int64_t DRAWS_AT_ONCE = 8;  // which fill a line of the cache in `out`

  void add_draw(int64_t draw, Lanes* total) {
    for (int64_t number = 0; number < forests.n_trees; number++) {
      const int n = forests.n_leaves[draw * forests.n_trees + number];
      require(next + n <= forests.n_listed, "the trees have more leaves than are listed");
      const int32_t* rule = forests.rule + 3 * next;
      const Tree tree(n, forests.leaf + next, rule, rule + 1, rule + 2, 3, bins.n_columns);
      if (n_combinations * n > MAX_LEAVES) flush(total);
      uint8_t* __restrict codes = combination.data();
      const uint8_t before = n_combinations;
      if (n == 2 && tree.used(1)) {  // as most trees are
        bins.with_column(tree.rule[1].column,
                         [=, rule = tree.rule[1], n_rows = bins.n_cells](auto* __restrict column) {
                           using Code = std::decay_t<decltype(*column)>;
                           const Code low = rule.low, width = Code(rule.high) - low;
                           for (int64_t row = 0; row < n_rows; row++)
                             codes[row] += Code(column[row] - low) <= width ? before : 0;
                         });
      } else if (n > 2) {
        tree.route(bins, slots.data());
        const uint8_t* __restrict its = slots.data();
        for (int64_t row = 0, n_rows = bins.n_cells; row < n_rows; row++)
          codes[row] += its[row] * before;
      }
      for (int64_t v = 0; v < n_vectors; v++) {
        Lanes* const options = &table[v * MAX_LEAVES];
        for (int slot = n - 1; slot >= 0; slot--) {
          const Lanes values = leaf(next + slot, v);
          for (int c = 0; c < before; c++) options[slot * before + c] = options[c] + values;
        }
      }
      n_combinations *= n, next += n;
    }
    flush(total);
  }

  Lanes leaf(int64_t number, int64_t v) const {
    const int width = std::min(N_LANES, forests.rank - v * N_LANES);
    const Floats values = load(forests.coefficients + number * forests.rank + v * N_LANES, width);
    if constexpr (N_LANES < WIDTH) {
      return folded(values);
    } else {
      return values;
    }
  }

  void flush(Lanes* __restrict total) {
    const uint8_t* codes = combination.data();
    for (int64_t v = 0, n_rows = bins.n_cells, stride = n_vectors; v < stride; v++) {
      Lanes* __restrict options = &table[v * MAX_LEAVES];
      Lanes* sum = total + v;
      int64_t row = 0;
      for (; row + 8 <= n_rows; row += 8) {
        for (int i = 0; i < 8; i++, sum += stride) *sum += options[codes[row + i]];
      }
      for (; row < n_rows; row++, sum += stride) *sum += options[codes[row]];
      options[0] = Lanes{};
    }
    std::fill(combination.begin(), combination.end(), 0);
    n_combinations = 1;
  }

  const Forests forests;
  const Bins bins;
  const int64_t n_vectors;
  int64_t next = 0;  // leaf in the list
  int n_combinations = 1;
  std::vector<uint8_t> slots, combination;
  std::vector<Lanes> table, sums;
};
