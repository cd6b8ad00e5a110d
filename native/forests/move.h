// What every move on a forest works with. A move has `begin(stream, n_turns)` to start a pass,
// `visit(tree, turn)`, whose random numbers follow from the turn, and `flush()` to bring the
// residual up to date.
#pragma once

#include "../random.h"
#include "forest.h"
#include "rules.h"

struct Precisions {
  const float* prior;  // (tree, rank)
  float noise;
  const float* relaxation;  // (tree, rank)
};

struct Move {
  Forest forest;
  const Cells& cells;
  const Bins bins;
  const TreePrior& prior;
  const Precisions precisions;
  const float* const weight;
  float* const residual;
};
