// What every move on a forest works with. A move has `visit(tree, turn)`, whose random numbers
// follow from the turn, and `flush()` to end a pass.
#pragma once

#include "forest.h"
#include "random.h"
#include "rules.h"

struct Precisions {
  const float* prior;  // (tree, rank)
  float noise;
  const float* relaxation;  // (tree, rank)
};

struct Move {
  const Stream stream;
  Forest forest;
  const Cells& cells;
  const Bins bins;
  const TreePrior& prior;
  const Precisions precisions;
  const float* const weight;
  float* const residual;
};
