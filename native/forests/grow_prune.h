// The twin of _components/forests/grow_prune.py, which has the Metropolis ratio. Here each tree is
// finished before the next is begun, and one pass subtracts a tree's change while it sums for the
// next.
#pragma once

#include "leaves.h"
#include "move.h"
#include "proposal.h"

constexpr float MARGIN = 1.0007f;  // by which the inside child must have more data, to be the heir
constexpr std::integral_constant<int, 6> USUAL_RANK;  // of the default kernel's leaves

class GrowOrPrune : Move {
 public:
  explicit GrowOrPrune(const Move& move)
      : Move(move),
        rank(forest.rank),
        factors(forest.n_slots + 1, rank),
        by_piece((forest.n_slots + 2) * cells.n_pieces),
        sums(forest.n_slots * rank),
        change(sums),
        noise(sums.size() + WIDTH),
        grams(3 * rank * rank),
        by_coefficient(2 * rank) {
    std::iota(slots, slots + MAX_LEAVES, 0);
  }

  void begin(Stream stream, int64_t n_turns) {
    of_turns = stream.branch(0).uniforms(5 * n_turns), of_leaves = stream.branch(1);
    cells.evaluate(change.data(), 1, forest.index, pending);
  }

  // Gives whether the tree's rules changed.
  bool visit(int64_t number, int64_t turn) {
    const float* uniforms = &of_turns[5 * turn];
    Tree tree = forest.tree(number, bins.n_columns);
    const Proposal move = propose(prior, tree, forest.n_slots, uniforms);
    uint8_t* index = forest.index_of(number);
    if (move.grows) bins.divide(index, move.source, move.slot, tree.rule[move.slot]);
    pass(index, tree.n_slots, move);

    of_leaves.normal(turn * forest.n_slots * rank, tree.n_slots * rank, noise.data());
    const bool merges = rank == USUAL_RANK ? draw(number, tree, move, uniforms[4], USUAL_RANK)
                                           : draw(number, tree, move, uniforms[4], int(rank));
    cells.evaluate(change.data(), tree.n_slots, index, pending);
    finish(number, tree, move, merges);
    return move.grows ? !merges : merges;
  }

  // Subtracts the last tree's change.
  void flush() {
    pass(forest.index, 0, {});
    std::fill_n(change.begin(), rank, 0.f),
        std::fill_n(pending.values.begin(), cells.n_pieces, 0.f);
    pending.n_slots = 1, unmerged = nullptr;
  }

 private:
  // Applies what is pending, and sums the residual by slot. For a grow, also the pair's weights.
  void pass(const uint8_t* index, int n_slots, const Proposal& move) {
    const int64_t n = cells.n_pieces;
    const int pair[2] = {move.source, move.slot};
    float *weights = by_piece.data(), *totals = weights + 2 * n;
    if (!cells.strips) std::fill(weights, totals + n_slots * n, 0);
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
    cells.leaf_sums(totals, n_slots, sums.data());
    for (int side = 0; side < 2 * move.grows; side++) cells.gram(weights + side * n, gram_of(side));
  }

  // The Gram matrices of the outside child, the inside child and the merged leaf.
  float* gram_of(int which) { return &grams[which * rank * rank]; }

  // Makes the Metropolis test, and draws the leaves. Gives whether the pair merges.
  template <class Rank>
  bool draw(int64_t number, const Tree& tree, const Proposal& move, float uniform, Rank rank) {
    const float* centre = expand(number, tree, move, rank);
    const float log_uniform = std::log(1 - uniform);
    const bool merges = (move.grows || move.prunes) &&
                        !(move.log_odds + log_evidence_ratio(number, move, centre, rank) >
                          (move.grows ? log_uniform : -log_uniform));
    add_noise(number, tree, move, rank);
    factors.draw(tree.n_slots + 1, rank);
    // The centre is one of the old leaves, so the merged leaf is found before any is written.
    float* const merged_leaf = factors.z.of(0);
    for (int k = 0; k < rank && merges; k++) merged_leaf[k * NARROW] += centre[k];
    for (int slot = 0; slot < tree.n_slots; slot++) {
      float* __restrict leaf = forest.leaves_of(number, slot), * __restrict by =
                                                                   &change[slot * rank];
      const bool in_pair = merges && (slot == move.source || slot == move.slot);
      const float *step = factors.z.of(in_pair ? 0 : slot + 1), kept = !in_pair,
                  used = tree.used(slot);
      for (int k = 0; k < rank; k++) {
        const float drawn = used * (kept * leaf[k] + step[k * NARROW]);
        by[k] = drawn - leaf[k], leaf[k] = drawn;
      }
    }
    return merges;
  }

  // Factors the candidates, which are the merged leaf and then the slots, and finds their z. Gives
  // the child about which the merged leaf is expanded: the one with more data.
  template <class Rank>
  const float* expand(int64_t number, const Tree& tree, const Proposal& move, Rank rank) {
    const float *precision = precisions.prior + number * rank, of_data = precisions.noise;
    float *old = forest.leaves_of(number), excess = 0;
    const int pair[2] = {move.source, move.slot};
    if (move.grows) std::copy_n(old + move.source * rank, int(rank), old + move.slot * rank);
    for (int side = 0; side < 2 && !move.grows; side++)
      std::copy_n(forest.gram_of(number, pair[side]), rank * rank, gram_of(side));
    const float* __restrict outside = gram_of(0), * __restrict inside = gram_of(1);
    float* __restrict both = gram_of(2);
    for (int i = 0; i < rank * rank; i++) both[i] = outside[i] + inside[i];
    for (int k = 0; k < rank; k++) excess += MARGIN * outside[k * rank + k] - inside[k * rank + k];
    factors.set_gram(0, both, rank);
    for (int slot = 0; slot < tree.n_slots; slot++) {
      const float* gram = slot == move.slot     ? inside
                          : slot == move.source ? outside
                                                : forest.gram_of(number, slot);
      factors.set_gram(slot + 1, gram, rank);
      float* __restrict gradient = factors.z.of(slot + 1);
      const float *sum = &sums[slot * rank], *leaf = old + slot * rank;
      for (int k = 0; k < rank; k++)
        gradient[k * NARROW] = of_data * sum[k] - precision[k] * leaf[k];
    }

    const int far = excess >= 0;
    heir = pair[1 - far];
    const float *centre = old + heir * rank, *other = old + pair[far] * rank, *its = gram_of(far);
    float* __restrict gradient = factors.z.of(0), bent = 0;
    for (int k = 0; k < rank; k++) {
      float drag = 0;  // what moving the other child to the centre takes off its gradient
      if (move.prunes) {
        for (int j = 0; j < rank; j++) drag += its[k * rank + j] * (centre[j] - other[j]);
      }
      bent += drag * (centre[k] - other[k]);
      const float paired = sums[move.source * rank + k] + sums[move.slot * rank + k];
      gradient[k * NARROW] = of_data * (paired - drag) - precision[k] * centre[k];
    }
    curvature = of_data * bent;
    factors.solve(tree.n_slots + 1, precision, of_data, rank);
    return centre;
  }

  // Of the pair over the merged leaf.
  template <class Rank>
  double log_evidence_ratio(int64_t number, const Proposal& move, const float* centre, Rank rank) {
    const float *precision = precisions.prior + number * rank, *of_merged = factors.z.of(0);
    double twice = curvature;
    for (int k = 0; k < rank; k++)
      twice += precision[k] * centre[k] * centre[k] - of_merged[k * NARROW] * of_merged[k * NARROW];
    for (int slot : {move.source, move.slot}) {
      const float *old = forest.leaves_of(number, slot), *z = factors.z.of(slot + 1);
      for (int k = 0; k < rank; k++) {
        twice += z[k * NARROW] * z[k * NARROW] - precision[k] * old[k] * old[k] -
                 2 * precisions.noise * sums[slot * rank + k] * (centre[k] - old[k]);
      }
    }
    return twice / 2 - factors.half_log_det(move.source + 1, move.slot + 1, 0, rank);
  }

  // Over-relaxes each z. The merged leaf takes the noise of the slot that it keeps.
  template <class Rank>
  void add_noise(int64_t number, const Tree& tree, const Proposal& move, Rank rank) {
    const float* __restrict relaxation = precisions.relaxation + number * rank;
    float* __restrict fresh = by_coefficient.data(), * __restrict handed_on = fresh + rank;
    each_vector(rank, [=](int64_t k, auto width) {
      const Floats kept = load(relaxation + k, width);
      store(fresh + k, square_root(1 - kept * kept), width);
    });
    const float* giver = factors.z.of(move.grows ? 0 : heir + 1);
    for (int k = 0; k < rank; k++) handed_on[k] = relaxation[k] * giver[k * NARROW];
    for (int slot = -1; slot < tree.n_slots; slot++) {
      float* __restrict z = factors.z.of(slot + 1);
      const float* __restrict normal = &noise[(slot < 0 ? move.source : slot) * rank];
      const bool is_child = move.grows && (slot == move.source || slot == move.slot);
      if (slot < 0 || (is_child && slot == heir)) {
        for (int k = 0; k < rank; k++) z[k * NARROW] += handed_on[k] + fresh[k] * normal[k];
      } else if (is_child) {
        for (int k = 0; k < rank; k++) z[k * NARROW] += normal[k];
      } else {
        for (int k = 0; k < rank; k++)
          z[k * NARROW] += relaxation[k] * z[k * NARROW] + fresh[k] * normal[k];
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
  Array by_piece, sums, change, noise, grams, by_coefficient, of_turns;
  Stream of_leaves{};
  int slots[MAX_LEAVES];
  float curvature = 0;          // of the data, between the pair and the merged leaf's centre
  int heir = 0;                 // the slot of the child with more data
  Curves pending;               // the last tree's change, which the residual does not have yet
  uint8_t* unmerged = nullptr;  // its cells' slots, if its pair has `merged`
  Proposal merged;
};
