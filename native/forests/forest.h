// The twin of _mcmc/forest.py: a forest's arrays, and the sums that need no proposal.
#pragma once

#include <numeric>

#include "../cells.h"
#include "trees.h"

struct Forest {
  int32_t *leaf, *column, *low, *high;  // (tree, slot)
  float *leaves = nullptr, *gram = nullptr;
  uint8_t* index = nullptr;
  int64_t n_trees = 0, n_slots = 0, rank = 0, n_indexed = 0;  // the last counts a tree's `index`

  Tree tree(int64_t number, int64_t n_columns) const {
    int64_t at = number * n_slots;
    return Tree(n_slots, leaf + at, column + at, low + at, high + at, 1, n_columns);
  }

  void write(int64_t number, const Tree& tree, int slot) {
    int64_t at = number * n_slots + slot;
    leaf[at] = tree.leaf[slot];
    column[at] = tree.rule[slot].column, low[at] = tree.rule[slot].low,
    high[at] = tree.rule[slot].high;
  }

  bool used(int64_t number, int slot) const { return leaf[number * n_slots + slot] > 0; }

  int slots_in_use(int64_t number) const {
    int n = n_slots;
    while (n > 1 && !leaf[number * n_slots + n - 1]) n--;
    return n;
  }

  float* leaves_of(int64_t number, int slot = 0) const {
    return leaves + (number * n_slots + slot) * rank;
  }
  float* gram_of(int64_t number, int slot) const {
    return gram + (number * n_slots + slot) * rank * rank;
  }
  uint8_t* index_of(int64_t number) const { return index + number * n_indexed; }
};

// Adds all the trees' curves to `fit`, with only their coefficients from `first` to before `last`.
inline void add_trees(const Forest& forest, const Cells& cells, int first, int last, float* fit) {
  Curves curves;
  for (int64_t tree = 0; tree < forest.n_trees; tree++) {
    cells.evaluate(forest.leaves_of(tree), forest.slots_in_use(tree), forest.index_of(tree), curves,
                   first, last);
    cells.each_run([&](Run run, auto width) {
      cells.with_look_up(curves, run, [=, index = curves.index + run.slot](auto look_up) {
        for (int64_t i = 0; i < run.count * run.stride; i += run.stride) {
          float* at = fit + run.cell + i;
          store(at, load(at, width) + look_up(load_bytes(index + i, width)), width);
        }
      });
    });
  }
}

// Recomputes the Gram matrix of every slot in use.
inline void reweigh(const Forest& forest, const Cells& cells, const float* weight) {
  Array sums;
  int slots[MAX_LEAVES];
  std::iota(slots, slots + MAX_LEAVES, 0);
  for (int64_t tree = 0; tree < forest.n_trees; tree++) {
    const int n = forest.slots_in_use(tree);
    sums.assign(n * cells.n_pieces, 0);
    cells.each_run([&](Run run, auto width) {
      cells.by_piece(run, width, forest.index_of(tree), slots, n, sums.data(), weight);
    });
    for (int slot = 0; slot < n; slot++) {
      cells.gram(&sums[slot * cells.n_pieces], forest.gram_of(tree, slot));
    }
  }
}
