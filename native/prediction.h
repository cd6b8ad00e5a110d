// Each row's sum of leaves under each kept draw, in float32.
//
// A few small trees together have only a few dozen combinations of leaves. So their sums are
// tabulated, and a row then takes one addition for all those trees.
#pragma once

#include <vector>

#include "trees.h"
#include "vectors.h"

// Leaves listed draw by draw and tree by tree, as in _model/forests.py.
struct Forests {
  int64_t n_draws, n_trees, n_listed, rank;
  const uint8_t* n_leaves;
  const int32_t *leaf, *rule;
  const float* coefficients;
};

class Predictor {
 public:
  Predictor(const Forests& forests, Bins bins)
      : forests(forests),
        bins(bins),
        n_vectors(whole_vectors(forests.rank)),
        slots(bins.n_cells),
        combination(bins.n_cells),
        table(MAX_LEAVES * n_vectors),
        leaf(n_vectors),
        sums(DRAWS_AT_ONCE * bins.n_cells * n_vectors) {}

  // `out` is (row, rank, draw), with these strides for the first two.
  void fill(double* out, int64_t row_stride, int64_t rank_stride) {
    const int64_t size = bins.n_cells * n_vectors;
    for (int64_t first = 0; first < forests.n_draws; first += DRAWS_AT_ONCE) {
      const int64_t n = std::min(DRAWS_AT_ONCE, forests.n_draws - first);
      std::fill(sums.begin(), sums.end(), Floats{});
      for (int64_t i = 0; i < n; i++) add_draw(first + i, &sums[i * size]);
      for (int64_t row = 0; row < bins.n_cells; row++) {
        for (int64_t k = 0; k < forests.rank; k++) {
          double* to = out + row * row_stride + k * rank_stride + first;
          for (int64_t i = 0; i < n; i++)
            to[i] = sums[i * size + row * n_vectors + k / WIDTH][k % WIDTH];
        }
      }
    }
  }

 private:
  static constexpr int64_t DRAWS_AT_ONCE = 8;  // which fill a line of the cache in `out`

  void add_draw(int64_t draw, Floats* total) {
    for (int64_t number = 0; number < forests.n_trees; number++) {
      const int n = forests.n_leaves[draw * forests.n_trees + number];
      require(next + n <= forests.n_listed, "the trees have more leaves than are listed");
      const int32_t* rule = forests.rule + 3 * next;
      const Tree tree(n, forests.leaf + next, rule, rule + 1, rule + 2, 3, bins.n_columns);
      if (n_combinations * n > MAX_LEAVES) flush(total);
      tree.route(bins, slots.data());
      uint8_t* __restrict codes = combination.data();
      const uint8_t* __restrict its = slots.data(), before = n_combinations;
      for (int64_t row = 0, n_rows = bins.n_cells; row < n_rows; row++)
        codes[row] += its[row] * before;
      for (int slot = n - 1; slot >= 0; slot--) {
        std::memcpy(static_cast<void*>(leaf.data()),
                    forests.coefficients + (next + slot) * forests.rank,
                    sizeof(float) * forests.rank);
        for (int64_t v = 0; v < n_vectors; v++) {
          for (int c = 0; c < before; c++)
            table[v * MAX_LEAVES + slot * before + c] = table[v * MAX_LEAVES + c] + leaf[v];
        }
      }
      n_combinations *= n, next += n;
    }
    flush(total);
  }

  void flush(Floats* __restrict total) {
    const uint8_t* codes = combination.data();
    for (int64_t v = 0, n_rows = bins.n_cells, stride = n_vectors; v < stride; v++) {
      Floats* __restrict options = &table[v * MAX_LEAVES];
      for (int64_t row = 0; row < n_rows; row++) total[row * stride + v] += options[codes[row]];
      options[0] = Floats{};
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
  std::vector<Floats> table, leaf, sums;
};
