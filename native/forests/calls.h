// The calls that work on a forest. Each reads its arguments in the order that Python gives them.
#pragma once

#include "../arguments.h"
#include "schedule.h"

namespace calls {

// The arrays of a forest and its cells, whose sizes must all agree.
struct ForestArguments {
  Arguments& in;
  int64_t n_trees = 0, n_slots = 0, rank = 0, n_columns = 0, n_blocks = 0, n_strips = 0;
  int64_t n_indexed_rows = 0;

  Bins bins() {
    const void* codes = in.untyped({&n_columns, &n_indexed_rows, &in.row_length});
    require(in.item_size <= 4, "the codes have the wrong type");
    return {codes, int64_t(in.item_size), n_columns, n_indexed_rows * in.row_length};
  }

  // Its columns are the first of the bins'.
  TreePrior prior(Bins& bins) {
    int64_t n = 0;
    TreePrior prior{in.next<int32_t>({&n}), in.next<bool>({&n}),  in.next<bool>({&n}),
                    in.number<int32_t>(),   in.number<int32_t>(), in.number<float>(),
                    in.number<float>()};
    require(prior.n_usable >= 0 && prior.n_usable <= n && n <= bins.n_columns &&
                prior.max_depth <= MAX_DEPTH,
            "the tree prior is out of range");
    if (const float* weights = in.optional({&n}))
      std::partial_sum(weights, weights + n, std::back_inserter(prior.ends));
    bins.n_columns = n;
    return prior;
  }

  // Once all the arrays have been read.
  Cells cells(const float* basis, const float* weight = nullptr) const {
    const bool strips = n_strips > 1, panel = n_indexed_rows != in.n_rows;
    require(strips ? n_blocks == 1 && n_strips == in.row_length && !panel : n_blocks == in.n_rows,
            "the basis does not fit the cells");
    require(!panel || n_indexed_rows == 1, "the slots do not fit the cells");
    return Cells(in.n_rows, in.row_length, panel, basis, rank, strips, weight);
  }

  const float* basis() { return in.next<float>({&n_blocks, &rank, &n_strips}); }
  int32_t* by_slot() { return in.next<int32_t>({&n_trees, &n_slots}); }
  Forest trees() { return {by_slot(), by_slot(), by_slot(), by_slot()}; }
  float* leaves() { return in.next<float>({&n_trees, &n_slots, &rank}); }
  float* gram() { return in.next<float>({&n_trees, &n_slots, &rank, &rank}); }
  uint8_t* index() { return in.next<uint8_t>({&n_trees, &n_indexed_rows, &in.row_length}); }

  // The flags say whether there are two etas, and whether the trees have scales.
  Scales scales(bool two, bool by_tree) {
    int64_t n_etas = 2;
    float* eta = two ? in.next<float>({&n_etas}) : in.next<float>();
    return {eta, two, by_tree ? in.next<float>({&n_trees, &rank}) : nullptr};
  }

  void measure(Forest& forest) const {
    require(n_slots <= MAX_LEAVES, "a tree has too many slots");
    forest.n_trees = n_trees, forest.n_slots = n_slots, forest.rank = rank;
    forest.n_indexed = n_indexed_rows * in.row_length;
  }
};

inline void move_trees(Arguments& in) {
  ForestArguments of{in};
  int64_t n_stages = 0, two = 2;
  const Stream stream = in.stream();
  const int32_t *stages = in.next<int32_t>({&n_stages}), first_scaled = in.number<int32_t>();
  const int32_t slides_every = in.number<int32_t>(), n_revisits = in.number<int32_t>();
  Bins bins = of.bins();
  const TreePrior prior = of.prior(bins);
  const float *precisions = in.next<float>({&of.n_trees, &of.rank}), *basis = of.basis();
  const Conditional given = in.conditional();
  Forest forest = of.trees();
  forest.leaves = of.leaves(), forest.gram = of.gram(), forest.index = of.index();
  float *residual = in.by_cell(), *shares = in.next<float>({&two});
  of.measure(forest);
  require(first_scaled >= 0 && first_scaled < of.rank, "there is no such coefficient");
  require(slides_every > 0, "the rate of slides is out of range");
  const Cells cells = of.cells(basis, given.weight);
  Schedule schedule(forest, cells, bins, prior, precisions, given, residual);
  shares[0] = shares[1] = 0;
  for (const int32_t* stage = stages; stage < stages + n_stages; stage++) {
    const Stream its = stream.branch(*stage);
    if (*stage == Schedule::SLIDE_SOME) schedule.slide_some(its, slides_every);
    if (*stage == Schedule::GROW_OR_PRUNE) schedule.visit_all(its, shares);
    if (*stage == Schedule::REVISIT) schedule.revisit(its, first_scaled, n_revisits);
  }
}

inline void forest_scales(Arguments& in) {
  ForestArguments of{in};
  const Stream stream = in.stream();
  const float tau0 = in.number<float>(), most_shape = in.number<float>();
  const float widest = in.number<float>();
  const bool learned = in.number<bool>(), two = in.number<bool>();
  std::vector<int64_t> bands;
  for (int n = in.number<int32_t>(); n > 0; n--) bands.push_back(in.number<int32_t>());
  Forest forest = of.trees();
  forest.leaves = of.leaves();
  const Scales scales = of.scales(two, !bands.empty());
  of.measure(forest);
  for (size_t i = 0; i < bands.size(); i++)
    require(bands[i] > (i ? bands[i - 1] : -1) && bands[i] < of.rank, "there is no such band");
  ScaleUpdate update(forest, scales, tau0, most_shape, widest, bands);
  if (learned) update.draw_eta(stream.branch(0), stream.branch(1));
  if (scales.of_trees) update.draw_tree_scales(stream.branch(2));
  if (scales.of_trees && learned) update.trade(stream.branch(3));
}

inline void forest_report(Arguments& in) {
  ForestArguments of{in};
  int64_t four = 4;
  const float *basis = of.basis(), *level_share = in.optional({});
  Forest forest = of.trees();
  const Scales scales = of.scales(level_share, in.number<bool>());
  of.measure(forest);
  in.n_rows = of.n_indexed_rows = of.n_blocks, in.row_length = of.n_strips;
  report(forest, scales, level_share ? *level_share : 1, of.cells(basis), in.next<float>({&four}));
}

inline void route(Arguments& in) {
  ForestArguments of{in};
  const Bins bins = of.bins();
  Forest forest = of.trees();
  forest.index = of.index();
  of.measure(forest);
  for (int64_t tree = 0; tree < forest.n_trees; tree++)
    forest.tree(tree, bins.n_columns).route(bins, forest.index_of(tree));
}

// Of the coefficients from `first` to before `last`. Given weights, it may skip cells with none.
inline void sum_trees(Arguments& in) {
  ForestArguments of{in};
  const int32_t first = in.number<int32_t>(), last = in.number<int32_t>();
  const float *weight = in.optional({&in.n_rows, &in.row_length}), *basis = of.basis();
  Forest forest = of.trees();
  forest.leaves = of.leaves(), forest.index = of.index();
  float* fit = in.by_cell();
  of.measure(forest);
  require(first >= 0 && first <= last && last <= of.rank, "there is no such coefficient");
  std::fill_n(fit, in.n_cells(), 0.f);
  add_trees(forest, of.cells(basis, weight), first, last, fit);
}

inline void grams(Arguments& in) {
  ForestArguments of{in};
  const float *basis = of.basis(), *weight = in.by_cell();
  Forest forest = of.trees();
  forest.index = of.index(), forest.gram = of.gram();
  of.measure(forest);
  std::fill(forest.gram, forest.gram_of(forest.n_trees, 0), 0.f);
  reweigh(forest, of.cells(basis, weight), weight);
}

}  // namespace calls
