// The twin of `propose` in _components/forests/grow_prune.py: the first two factors of the
// Metropolis ratio.
#pragma once

#include "rules.h"

// A split to add or remove. An impossible proposal does neither.
struct Proposal {
  bool grows = false, prunes = false;
  int source = 0, slot = 0;  // of the outside child and the merged leaf; of the inside child
  float log_odds = 0;        // for the larger tree
};

// The chance of pruning back over that of growing, apart from the rule's.
inline float proposal_ratio(const Tree& larger) {
  int n_before = -1, n_prunable = 0;
  for (int slot = 0; slot < larger.n_slots; slot++) {
    n_before += larger.used(slot), n_prunable += larger.prunable(slot);
  }
  return (n_before == 1 ? 0.5f : n_before) / n_prunable;
}

// The prior of the larger tree over the smaller's, apart from the rule's.
inline float prior_ratio(const TreePrior& prior, const Tree& larger, uint32_t node, int32_t column,
                         int n_columns, float splits) {
  float ratio = splits / (1 - splits);
  for (uint32_t child : {2 * node, 2 * node + 1}) {
    bool spent = !Choices(prior, Ancestors(larger, child), column).n_rules;
    ratio *= 1 - prior.split_probability(child, n_columns - spent);
  }
  return ratio;
}

// Grow any leaf, or by a fair coin prune any pair. `tree` becomes the larger of the two.
inline Proposal propose(const TreePrior& prior, Tree& tree, int max_leaves, const float* uniforms) {
  Proposal move;
  move.prunes = uniforms[0] < 0.5f && tree.leaf[0] > 1;
  int options[MAX_LEAVES], n_options = 0, free = 0;
  for (int slot = 0; slot < tree.n_slots; slot++) {
    if (move.prunes ? tree.prunable(slot) : tree.used(slot)) options[n_options++] = slot;
  }
  require(n_options, "a tree's leaves do not fit together");
  while (tree.used(free)) free++;
  const int chosen = options[uniform_below(uniforms[1], n_options)];
  const uint32_t node = tree.leaf[chosen] >> move.prunes;
  const Ancestors above(tree, node);
  const Taken spent = exhausted(prior, above);
  const int n_columns = prior.n_usable - spent.n;
  const float splits = prior.split_probability(node, n_columns);
  move.grows = !move.prunes && free < max_leaves && splits > 0;
  if (!move.grows && !move.prunes) return move;
  move.source = tree.slot_of(node), move.slot = move.prunes ? chosen : free;
  if (move.grows) tree.grow(move.source, move.slot, draw_rule(prior, above, spent, uniforms + 2));
  const int32_t column = tree.rule[move.slot].column;
  move.log_odds =
      std::log(proposal_ratio(tree) * prior_ratio(prior, tree, node, column, n_columns, splits));
  return move;
}
