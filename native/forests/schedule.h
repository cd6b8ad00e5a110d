// The twin of _components/forests/schedule.py, and of `in_blocks` in _engines/scan.py.
#pragma once

#include "../conditional.h"
#include "grow_prune.h"
#include "scales.h"
#include "slide.h"

// A copy of some trees and their leaves, to go back to if a correction refuses their block.
class Backup {
 public:
  void clear() { rules.clear(), reals.clear(), trees.clear(); }

  void add(const Forest& forest, int64_t tree) {
    const int n = forest.slots_in_use(tree);
    trees.push_back({tree, n});
    for (const int32_t* field : {forest.leaf, forest.column, forest.low, forest.high})
      rules.insert(rules.end(), field + tree * forest.n_slots, field + (tree + 1) * forest.n_slots);
    reals.insert(reals.end(), forest.leaves_of(tree), forest.leaves_of(tree, n));
    reals.insert(reals.end(), forest.gram_of(tree, 0), forest.gram_of(tree, n));
  }

  // The slots are too large to keep a copy of, so a tree whose rules go back is routed again.
  void restore(const Forest& forest, const Bins& bins) const {
    const int32_t* rule = rules.data();
    const float* real = reals.data();
    for (auto [tree, n] : trees) {
      const int n_now = std::max(forest.slots_in_use(tree), n);
      bool same = true;
      for (int32_t* field : {forest.leaf, forest.column, forest.low, forest.high}) {
        same &= std::equal(rule, rule + forest.n_slots, field + tree * forest.n_slots);
        std::copy_n(rule, forest.n_slots, field + tree * forest.n_slots);
        rule += forest.n_slots;
      }
      for (auto [to, size] : {std::pair{forest.leaves_of(tree), forest.rank},
                              std::pair{forest.gram_of(tree, 0), forest.rank * forest.rank}}) {
        std::fill_n(std::copy_n(real, n * size, to), (n_now - n) * size, 0.f);
        real += n * size;
      }
      if (!same) forest.tree(tree, bins.n_columns).route(bins, forest.index_of(tree));
    }
  }

 private:
  std::vector<std::pair<int64_t, int>> trees;  // with their slots in use
  std::vector<int32_t> rules;
  std::vector<float> reals;
};

class Schedule {
 public:
  enum Stage { SLIDE_SOME, GROW_OR_PRUNE, CHANGE_OR_SWAP, REVISIT };

  Schedule(const Forest& forest, const Cells& cells, const Bins& bins, const TreePrior& prior,
           const float* precisions, const Conditional& given, float* residual)
      : correction(given.correction),
        n_trees(forest.n_trees),
        n_cells(given.n_cells),
        of_data(forest.rank),
        information(n_trees * forest.rank),
        relaxation(information),
        move{forest,       cells,   bins, prior, {precisions, given.noise, relaxation.data()},
             given.weight, residual},
        slide(move),
        grow_or_prune(move) {
    for (int slot = 0; slot < forest.n_slots; slot++) {
      for (int64_t k = 0; k < forest.rank; k++)
        of_data[k] += forest.gram_of(0, slot)[k * (forest.rank + 1)];
    }
    relax();
    if (!correction || correction.waived) return;
    error = correction.error(residual), standing.assign(residual, residual + n_cells);
  }

  void slide_some(Stream stream, int64_t every) {
    const Forest& forest = move.forest;
    const Offsets offsets(forest);
    Array rings = stream.branch(0).uniforms(n_trees);
    for (int64_t i = 0; i < n_trees; i += WIDTH) store(&rings[i], -logarithm(load(&rings[i])));
    for (int64_t tree = 0; tree < n_trees; tree++) {
      int options[MAX_LEAVES];
      const bool can =
          sliding_slots(move.prior, forest.tree(tree, move.bins.n_columns), n_cells, options) > 0;
      const float size = dot(&offsets.departures[tree * forest.rank], of_data.data(), forest.rank);
      rings[tree] = can ? size / offsets.n_leaves[tree] / rings[tree] : 0;
    }
    run(slide, stream.branch(1), largest(rings, (n_trees + every - 1) / every));
  }

  // Writes the shares of the trees that changed, and that passed any correction.
  void visit_all(Stream stream, float* shares) {
    std::vector<int32_t> numbers(n_trees);
    std::iota(numbers.begin(), numbers.end(), 0);
    const auto [n_changed, n_standing] = run(grow_or_prune, stream, numbers);
    shares[0] = float(n_changed) / n_trees, shares[1] = float(n_standing) / n_trees;
  }

  void revisit(Stream stream, int64_t first_scaled, int n_rounds) {
    constexpr int64_t MOST_HEAVY = 12, HEAVY_SHARE = 4;
    Array scores(n_trees);
    for (int64_t tree = 0, rank = move.forest.rank; tree < n_trees; tree++) {
      const float* its = &information[tree * rank];
      scores[tree] = *std::max_element(its + first_scaled, its + rank);
    }
    const auto numbers =
        largest(scores, std::min((n_trees + HEAVY_SHARE - 1) / HEAVY_SHARE, MOST_HEAVY));
    if (correction || n_rounds == 1) return void(run(grow_or_prune, stream, numbers));
    for (int round = 0; round < n_rounds; round++) {
      run(slide, stream.branch(round).branch(0), numbers);
      run(grow_or_prune, stream.branch(round).branch(1), numbers);
    }
  }

 private:
  void relax() {
    constexpr float SD_FACTOR = 0.2f, MOST_RELAXATION = 0.9f, MOST_INFORMATION = 0x1p14f;
    const int64_t rank = move.forest.rank;
    for (int64_t tree = 0; tree < n_trees; tree++)
      add_multiple(&information[tree * rank], move.precisions.noise, of_data.data(), rank);
    bool any_too_much = false;
    each_vector(n_trees * rank, [&](int64_t i, auto width) {
      const Floats held = load(&information[i], width) / load(move.precisions.prior + i, width);
      const Floats root = square_root(1 + held), best = (root - SD_FACTOR) / (root + SD_FACTOR);
      store(&information[i], held, width);
      store(&relaxation[i], choose(best < MOST_RELAXATION, best, everywhere(MOST_RELAXATION)),
            width);
      any_too_much |= any(held > MOST_INFORMATION / 2);
    });
    for (int64_t tree = 0; tree < n_trees && any_too_much; tree++) {
      const float* its = &information[tree * rank];
      if (!(*std::max_element(its, its + rank) < MOST_INFORMATION))
        std::fill_n(&relaxation[tree * rank], rank, 0.f);
    }
  }

  // The trees with the `n` largest scores, in that order. No score is negative.
  std::vector<int32_t> largest(const Array& scores, int64_t n) const {
    std::vector<uint64_t> keys(n_trees);
    for (int64_t tree = 0; tree < n_trees; tree++) {
      uint32_t bits;  // which are in the order of the floats
      std::memcpy(&bits, &scores[tree], sizeof bits);
      keys[tree] = uint64_t(~bits) << 32 | tree;
    }
    std::nth_element(keys.begin(), keys.begin() + n - 1, keys.end());
    std::sort(keys.begin(), keys.begin() + n);
    return std::vector<int32_t>(keys.begin(), keys.begin() + n);
  }

  // One move on each of these trees. Gives how many changed, and how many stand.
  template <class Kind>
  std::pair<int64_t, int64_t> run(Kind& kind, Stream stream, const std::vector<int32_t>& numbers) {
    constexpr bool SLIDES = std::is_same_v<Kind, Slide>;
    constexpr double SLID_PER_TEST = 4;
    const int64_t n = numbers.size();
    const float share = double(n) / n_trees / (SLIDES ? SLID_PER_TEST : 1);
    const int64_t n_blocks = std::clamp<int64_t>(std::ceil(share * correction.n_blocks), 1, n);
    const Array uniforms = stream.branch(1).uniforms(correction ? 2 * n : 0);
    const bool tested = correction && !correction.waived;
    int64_t n_changed = 0, n_standing = 0;
    kind.begin(stream.branch(0), n);
    for (int64_t block = 0; block < n_blocks; block++) {
      const int64_t start = block * n / n_blocks, stop = (block + 1) * n / n_blocks;
      const bool forwards = !correction || uniforms[block] < 0.5f;
      int64_t in_block = 0;
      backup.clear();
      for (int64_t turn = start; turn < stop; turn++) {
        const int64_t place = forwards ? turn : start + stop - 1 - turn;
        if (tested) backup.add(move.forest, numbers[place]);
        in_block += kind.visit(numbers[place], place);
      }
      kind.flush();
      if (tested && (in_block || !SLIDES) && !stands(uniforms[n + block])) continue;
      n_changed += in_block, n_standing += stop - start;
    }
    return {n_changed, n_standing};
  }

  // Tests the block that has just been visited, and undoes it if it fails.
  bool stands(float uniform) {
    const double proposed = correction.error(move.residual);
    const bool accepted = correction.accepts(proposed - error, uniform);
    if (accepted) {
      error = proposed, move.cells.copy(move.residual, standing.data());
    } else {
      backup.restore(move.forest, move.bins), move.cells.copy(standing.data(), move.residual);
    }
    return accepted;
  }

  const Correction& correction;
  const int64_t n_trees, n_cells;
  Array of_data, information,
      relaxation;  // the first is the diagonal of all the cells' Gram matrix
  const Move move;
  Slide slide;
  GrowOrPrune grow_or_prune;
  Backup backup;
  Array standing;  // the residual after the last block that stood
  double error = 0;
};
