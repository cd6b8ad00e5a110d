// The twin of _components/forests/grow_prune.py, which has the Metropolis ratio. Here each tree is
// finished before the next is begun, and one pass subtracts a tree's change while it sums for the
// next.
#pragma once

#include "leaves.h"
#include "move.h"
#include "proposal.h"

class GrowOrPrune : Move {
 public:
  explicit GrowOrPrune(const Move& move)
      : Move(move),
        rank(forest.rank),
        factors(forest.n_slots + 1, rank),
        by_piece((forest.n_slots + 3) * cells.n_pieces),
        sums(forest.n_slots * rank),
        change(sums),
        noise(sums.size() + WIDTH),
        grams(3 * rank * rank) {
    std::iota(slots, slots + MAX_LEAVES, 0);
    cells.evaluate(change.data(), 1, forest.index, pending);
  }

  // Gives whether the tree's rules changed.
  bool visit(int64_t number, int64_t turn) {
    float uniforms[8];
    stream.branch(0).uniform(5 * turn, 5, uniforms);
    Tree tree = forest.tree(number, bins.n_columns);
    const Proposal move = propose(prior, tree, forest.n_slots, uniforms);
    uint8_t* index = forest.index_of(number);
    if (move.grows) bins.divide(index, move.source, move.slot, tree.rule[move.slot]);
    pass(index, tree.n_slots, move);

    const float* centre = expand(number, tree, move);
    const float log_uniform = std::log(1 - uniforms[4]);
    const bool merges =
        (move.grows || move.prunes) && !(move.log_odds + log_evidence_ratio(number, move, centre) >
                                         (move.grows ? log_uniform : -log_uniform));
    stream.branch(1).normal(turn * forest.n_slots * rank, tree.n_slots * rank, noise.data());
    draw_leaves(number, tree, move, merges ? centre : nullptr);
    cells.evaluate(change.data(), tree.n_slots, index, pending);
    finish(number, tree, move, merges);
    return move.grows ? !merges : merges;
  }

  // Subtracts the last tree's change.
  void flush() { pass(forest.index, 0, {}); }

 private:
  // Applies what is pending, and sums the residual by slot. For a grow, also the pair's weights.
  void pass(const uint8_t* index, int n_slots, const Proposal& move) {
    const int64_t n = cells.n_pieces;
    const int pair[2] = {move.source, move.slot};
    float *weights = by_piece.data(), *totals = weights + 2 * n, *scratch = totals + n_slots * n;
    if (!cells.strips) std::fill(weights, scratch, 0);
    cells.each_run([&](Run run, auto width) {
      cells.with_look_up(pending, run, [&](auto look_up) {
        auto subtract = [=, r = residual + run.cell, w = weight + run.cell,
                         old = pending.index + run.slot](int64_t i) {
          Floats left =
              load(r + i, width) - load(w + i, width) * look_up(load_bytes(old + i, width));
          store(r + i, left, width);
          return left;
        };
        cells.add_by_slots(run, width, index, slots, n_slots, totals, residual, subtract);
      });
      if (move.grows) cells.by_piece(run, width, index, pair, 2, weights, weight);
    });
    if (unmerged) move_cells(unmerged, forest.n_indexed, merged.slot, merged.source);
    for (int slot = 0; slot < n_slots; slot++)
      cells.leaf_sums(totals + slot * n, rank, &sums[slot * rank]);
    for (int side = 0; side < 2 * move.grows; side++)
      cells.gram(weights + side * n, scratch, gram_of(side));
  }

  // The Gram matrices of the outside child, the inside child and the merged leaf.
  float* gram_of(int which) { return &grams[which * rank * rank]; }

  // Factors the candidates, which are the merged leaf and then the slots, and finds their z. Gives
  // the child about which the merged leaf is expanded: the one with more data.
  const float* expand(int64_t number, const Tree& tree, const Proposal& move) {
    const float *precision = precisions.prior + number * rank, *candidates[MAX_LEAVES + 1];
    float *old = forest.leaves_of(number), excess = 0;
    const int pair[2] = {move.source, move.slot};
    for (int slot = 0; slot < tree.n_slots; slot++)
      candidates[slot + 1] = forest.gram_of(number, slot);
    if (move.grows) std::copy_n(old + move.source * rank, rank, old + move.slot * rank);
    for (int side = 0; side < 2; side++) {
      if (!move.grows) std::copy_n(candidates[pair[side] + 1], rank * rank, gram_of(side));
      candidates[pair[side] + 1] = gram_of(side);
    }
    for (int i = 0; i < rank * rank; i++) gram_of(2)[i] = gram_of(0)[i] + gram_of(1)[i];
    for (int k = 0; k < rank; k++) excess += gram_of(0)[k * rank + k] - gram_of(1)[k * rank + k];
    candidates[0] = gram_of(2);

    const int far = excess >= 0;
    heir = pair[1 - far];
    const float *centre = old + pair[1 - far] * rank, *other = old + pair[far] * rank;
    curvature = 0;
    for (int k = 0; k < rank; k++) {
      float drag = 0;  // what moving the other child to the centre takes off its gradient
      for (int j = 0; j < rank * move.prunes; j++)
        drag += gram_of(far)[k * rank + j] * (centre[j] - other[j]);
      curvature += precisions.noise * drag * (centre[k] - other[k]);
      const float paired = sums[move.source * rank + k] + sums[move.slot * rank + k];
      factors.at(0, k) = precisions.noise * (paired - drag) - precision[k] * centre[k];
      for (int slot = 0; slot < tree.n_slots; slot++) {
        factors.at(slot + 1, k) =
            precisions.noise * sums[slot * rank + k] - precision[k] * old[slot * rank + k];
      }
    }
    factors.factor(candidates, tree.n_slots + 1, precision, precisions.noise);
    factors.solve();
    return centre;
  }

  // Of the pair over the merged leaf.
  double log_evidence_ratio(int64_t number, const Proposal& move, const float* centre) {
    const float* precision = precisions.prior + number * rank;
    double twice = curvature;
    for (int k = 0; k < rank; k++) {
      twice += precision[k] * centre[k] * centre[k] - factors.at(0, k) * factors.at(0, k);
      for (int slot : {move.source, move.slot}) {
        const float old = forest.leaves_of(number, slot)[k], z = factors.at(slot + 1, k);
        twice += z * z - precision[k] * old * old -
                 2 * precisions.noise * sums[slot * rank + k] * (centre[k] - old);
      }
    }
    return twice / 2 - factors.half_log_det(move.source + 1, move.slot + 1, 0);
  }

  // With a `centre`, the pair merges. The merged leaf takes the noise of the slot that it keeps.
  void draw_leaves(int64_t number, const Tree& tree, const Proposal& move, const float* centre) {
    for (int k = 0; k < rank; k++) {
      const float relaxation = precisions.relaxation[number * rank + k];
      const float fresh = std::sqrt(1 - relaxation * relaxation);
      const float handed_on = factors.at(move.grows ? 0 : heir + 1, k);
      factors.at(0, k) += relaxation * handed_on + fresh * noise[move.source * rank + k];
      for (int slot = 0; slot < tree.n_slots; slot++) {
        float& z = factors.at(slot + 1, k);
        const bool is_child = move.grows && (slot == move.source || slot == move.slot);
        const float normal = noise[slot * rank + k];
        z += is_child && slot != heir ? normal
                                      : relaxation * (is_child ? handed_on : z) + fresh * normal;
      }
    }
    factors.draw();
    for (int k = 0; k < rank; k++) {
      const float merged_leaf = centre ? centre[k] + factors.at(0, k) : 0;
      for (int slot = 0; slot < tree.n_slots; slot++) {
        float& leaf = forest.leaves_of(number, slot)[k];
        const bool in_pair = centre && (slot == move.source || slot == move.slot);
        const float drawn = in_pair           ? merged_leaf
                            : tree.used(slot) ? leaf + factors.at(slot + 1, k)
                                              : 0;
        change[slot * rank + k] = drawn - leaf, leaf = drawn;
      }
    }
  }

  // Writes the pair's rules and Gram matrices. Cells merge only once the change is subtracted.
  void finish(int64_t number, Tree& tree, const Proposal& move, bool merges) {
    unmerged = merges ? forest.index_of(number) : nullptr, merged = move;
    if (!merges && !move.grows) return;
    if (merges) {
      tree.prune(move.source, move.slot);
      std::fill_n(forest.leaves_of(number, move.slot), rank, 0);
      std::fill_n(gram_of(1), rank * rank, 0);
    }
    std::copy_n(gram_of(merges ? 2 : 0), rank * rank, forest.gram_of(number, move.source));
    std::copy_n(gram_of(1), rank * rank, forest.gram_of(number, move.slot));
    for (int slot : {move.source, move.slot}) forest.write(number, tree, slot);
  }

  const int64_t rank;

  Factors factors;
  std::vector<float> by_piece, sums, change, noise, grams;
  int slots[MAX_LEAVES];
  float curvature = 0;          // of the data, between the pair and the merged leaf's centre
  int heir = 0;                 // the slot of the child with more data
  Curves pending;               // the last tree's change, which the residual does not have yet
  uint8_t* unmerged = nullptr;  // its cells' slots, if its pair has `merged`
  Proposal merged;
};
