// The twin of _components/forests/slide.py, which explains the move. Here only the cells in the
// window are looked at, and the Gram matrices are updated for those that moved.
#pragma once

#include "move.h"

constexpr int PER_MILLE = 150, WINDOW_CELLS = 1500, FEWEST_CUTS = 4, MOST_CUTS = 40;
constexpr int ALWAYS_SLIDES = 64;

// Lists the slots whose rules have a cut that may slide. Gives their number.
inline int sliding_slots(const TreePrior& prior, const Tree& tree, int64_t n_cells, int* slots) {
  const int64_t fewest_codes =
      std::clamp<int64_t>(FEWEST_CUTS * n_cells / (2 * WINDOW_CELLS), 3, ALWAYS_SLIDES);
  int n = 0;
  for (int each = 1; each < tree.n_slots; each++) {
    const Rule& rule = tree.rule[each];
    if (tree.split(each) && rule.high > 0 && !prior.categorical[rule.column] &&
        prior.n_codes[rule.column] >= fewest_codes)
      slots[n++] = each;
  }
  return n;
}

// The cuts that one split may take. Its `slot` is 0 if the tree has no split that slides.
struct Window {
  int slot = 0;
  int32_t column = 0, cut = 0, lowest = 0, highest = 0;

  Window(const TreePrior& prior, const Tree& tree, int64_t n_cells, const float* uniforms) {
    int options[MAX_LEAVES];
    const int n_options = sliding_slots(prior, tree, n_cells, options);
    if (!n_options) return;
    slot = options[uniform_below(uniforms[0], n_options)];
    column = tree.rule[slot].column, cut = tree.rule[slot].high;
    const int64_t per_mille = std::min<int64_t>(PER_MILLE, 1000 * WINDOW_CELLS / n_cells);
    const int64_t width =
        std::clamp<int64_t>(prior.n_codes[column] * per_mille / 1000, FEWEST_CUTS, MOST_CUTS);
    const int64_t start = cut - uniform_below(uniforms[1], width);
    const Choices left(prior, Ancestors(tree, tree.split(slot)), column);
    require(left.first <= cut && cut < left.last, "a rule does not fit those above it");
    lowest = std::max(start, left.first), highest = std::min(start + width, left.last) - 1;
  }

  int n_cuts() const { return highest - lowest + 1; }
};

inline bool is_below(uint32_t node, uint32_t ancestor) {
  const int gap = depth_of(node) - depth_of(ancestor);
  return gap > 0 && node >> gap == ancestor;
}

// Multiplies each cut's chance by the prior of one node below the split. A leaf has no `rule`.
inline void weigh_by_node(const TreePrior& prior, const Tree& tree, const Window& window,
                          uint32_t node, const Rule* rule, double* chances) {
  Ancestors above(tree, node);
  if (!rule && prior.n_usable > above.n) return;  // some other column has a rule, whatever the cut
  const int split = depth_of(node) - depth_of(tree.split(window.slot)) - 1;
  const bool inside = (node >> split) & 1, same_column = rule && rule->column == window.column;
  above.rule[split].high = inside << 30;  // which leaves out this one's limit
  const Choices left(prior, above, window.column);
  const Taken spent = exhausted(prior, above);
  int n_others = prior.n_usable - 1;
  double of_others = prior.total_weight() - prior.weight(window.column);
  for (int i = 0; i < spent.n; i++) {
    if (spent.values[i] != window.column) n_others--, of_others -= prior.weight(spent.values[i]);
  }
  for (int place = 0; place < window.n_cuts(); place++) {
    const int64_t cut = window.lowest + place;
    const int64_t first = inside ? left.first : std::max(left.first, cut + 1);
    const int64_t last = inside ? std::min(left.last, cut) : left.last;
    const int64_t n_rules = left.missing ? 2 * (last - first) + 1 : last - first;
    if (!rule) {
      chances[place] *= 1 - prior.split_probability(node, n_others + (n_rules > 0));
    } else if (!same_column) {
      if (n_rules <= 0) chances[place] *= 1 + prior.weight(window.column) / of_others;
    } else {
      const bool fits = n_rules > 0 && (!rule->high || (first <= rule->high && rule->high < last));
      chances[place] *= fits ? 1. / n_rules : 0;
    }
  }
}

// The place that is as far from one end of the distribution as `current` is from the other.
inline int reflect(const double* chances, int n, int current, float uniform) {
  const double whole = std::accumulate(chances, chances + n, 0.);
  const double of_current = (1. - uniform) * chances[current];
  const double after = std::accumulate(chances + current + 1, chances + n, of_current);
  const double wanted = std::min(after, whole * (1 - 0x1p-20));
  double up_to = 0;
  for (int place = 0; place < n; place++) {
    if ((up_to += chances[place]) > wanted) return place;
  }
  return current;
}

class Slide : Move {
 public:
  explicit Slide(const Move& move)
      : Move(move),
        n_blocks(cells.panel ? cells.n_rows : 1),
        moved(forest.n_slots * cells.n_pieces),
        gram(forest.rank * forest.rank) {}

  void begin(Stream stream, int64_t n_turns) { of_turns = stream.uniforms(3 * n_turns); }

  // Gives whether the cut moved.
  bool visit(int64_t number, int64_t turn) {
    const float* uniforms = &of_turns[3 * turn];
    Tree tree = forest.tree(number, bins.n_columns);
    const Window window(prior, tree, cells.n_rows * cells.row_length, uniforms);
    if (window.n_cuts() == 1) return false;
    cells.evaluate(forest.leaves_of(number), tree.n_slots, forest.index_of(number), curves);
    find_cells(tree, window, forest.index_of(number));

    double chances[MOST_CUTS];
    find_chances(tree, window, chances);
    const int current = window.cut - window.lowest;
    const int place = reflect(chances, window.n_cuts(), current, uniforms[2]);
    if (place == current) return false;
    tree.rule[window.slot].high = window.lowest + place;
    forest.write(number, tree, window.slot);
    move_cells(number, tree.n_slots, current, place);
    return true;
  }

  void flush() {}

 private:
  // A cell of the node whose code is in the window. In a panel it stands for one in every block.
  struct Member {
    int64_t cell;
    int32_t piece;                   // or any piece, if the cell is beyond those that have weight
    uint8_t depth, outside, inside;  // it is inside from this place on; and its slot on each side
  };

  // The loops over members copy what they read of `this`, or every store would have it read again.
  void find_cells(const Tree& tree, const Window& window, const uint8_t* index) {
    const uint32_t node = tree.split(window.slot);
    bool in_node[256] = {};
    int splits[MAX_LEAVES], n_splits = 0;
    for (int slot = 0; slot < tree.n_slots; slot++) {
      in_node[slot] = tree.used(slot) && is_below(tree.leaf[slot], node);
      if (tree.split(slot) && is_below(tree.split(slot), node)) splits[n_splits++] = slot;
    }
    std::sort(splits, splits + n_splits,
              [&](int a, int b) { return tree.split(a) < tree.split(b); });
    const uint8_t outside = tree.slot_of(node), inside = window.slot, lowest = window.lowest;
    const int64_t n_found = bins.find({window.column, window.lowest + 1, window.highest}, found);
    if (int64_t(members.size()) <= n_found) members.resize(n_found + 1);
    Member *const first = members.data(), *last = first;
    const int64_t *const listed = found.data(), row_length = cells.row_length;
    const double per_cell = 1. / row_length;
    bins.with_column(
        window.column, [&, strips = cells.strips, most = cells.n_pieces - 1](auto* codes) {
          for (int64_t i = 0; i < n_found; i++) {
            const int64_t cell = listed[i], row = (cell + 0.5) * per_cell;
            *last = {cell, int32_t(strips ? std::min(cell - row * row_length, most) : row),
                     uint8_t(codes[cell] - lowest), outside, inside};
            last += in_node[index[cell]];
          }
        });
    n_members = last - first;
    for (int k = 0; k < n_splits; k++) {  // parents first
      const uint8_t slot = splits[k], source = tree.slot_of(tree.split(slot));
      const uint32_t low = tree.rule[slot].low, width = tree.rule[slot].high - low;
      bins.with_column(tree.rule[slot].column, [=](auto* codes) {
        for (Member* each = first; each < last; each++) {
          const uint8_t shift = (codes[each->cell] - low <= width) * (slot - source);
          each->outside += (each->outside == source) * shift;
          each->inside += (each->inside == source) * shift;
        }
      });
    }
  }

  // Calls `work(member, cell, piece, gap)` for each cell of the first `n` members. The gap is the
  // cell's value inside less that outside.
  template <class Work>
  void each_cell(int64_t n, Work work) const {
    const int64_t n_pieces = cells.n_pieces, row_length = cells.row_length;
    const Member* const first = members.data();
    for (int64_t block = 0; block < n_blocks; block++) {
      const float* const values = curves.values.data() + block;
      const int64_t end = cells.panel ? cells.lengths[block] : forest.n_indexed;
      for (const Member* at = first; at < first + n && at->cell < end; at++) {
        const Member each = *at;
        work(each, each.cell + block * row_length, each.piece + block,
             values[each.inside * n_pieces + each.piece] -
                 values[each.outside * n_pieces + each.piece]);
      }
    }
  }

  void find_chances(const Tree& tree, const Window& window, double* chances) const {
    const int current = window.cut - window.lowest, n = window.n_cuts();
    float scores[MOST_CUTS] = {}, halves[MOST_CUTS];
    for (int place = 0; place < n; place++) halves[place] = place <= current ? 0.5f : -0.5f;
    each_cell(n_members,
              [&, r = residual, w = weight](Member each, int64_t cell, int64_t, float gap) {
                scores[each.depth] += gap * (r[cell] + halves[each.depth] * w[cell] * gap);
              });
    std::partial_sum(scores, scores + n, scores);

    std::fill_n(chances, n, 1.);
    const uint32_t node = tree.split(window.slot);
    for (int slot = 0; slot < tree.n_slots; slot++) {
      if (!tree.used(slot) || !is_below(tree.leaf[slot], node)) continue;
      weigh_by_node(prior, tree, window, tree.leaf[slot], nullptr, chances);
      if (tree.split(slot) && is_below(tree.split(slot), node))
        weigh_by_node(prior, tree, window, tree.split(slot), &tree.rule[slot], chances);
    }
    float best = scores[current];
    for (int place = 0; place < n; place++)
      best = chances[place] > 0 ? std::max(best, scores[place]) : best;
    for (int place = 0; place < n; place++)
      chances[place] *= std::exp(precisions.noise * std::min(scores[place] - best, 0.f));
  }

  void move_cells(int64_t number, int n_slots, int from, int to) {
    const int64_t n_pieces = cells.n_pieces, rank = forest.rank;
    const int low = std::min(from, to), high = std::max(from, to);
    const float sign = to > from ? 1 : -1;
    uint8_t* index = forest.index_of(number);
    Member *const first = members.data(), *last = first;
    for (const Member *at = first, *end = first + n_members; at < end; at++) {
      const Member each = *last = *at;
      last += (each.depth > low) & (each.depth <= high);
    }
    bool touched[MAX_LEAVES] = {};
    for (const Member* each = first; each < last; each++) {
      touched[each->inside] = touched[each->outside] = true;
      index[each->cell] = to > from ? each->inside : each->outside;
    }
    each_cell(last - first, [=, r = residual, w = weight, gained = moved.data()](
                                Member each, int64_t cell, int64_t piece, float gap) {
      const float signed_weight = sign * w[cell];
      r[cell] -= signed_weight * gap;
      gained[each.inside * n_pieces + piece] += signed_weight;
      gained[each.outside * n_pieces + piece] -= signed_weight;
    });
    const bool two = std::count(touched, touched + n_slots, true) == 2;
    for (int slot = 0, n_done = 0; slot < n_slots; slot++) {
      if (!touched[slot]) continue;
      float *its = forest.gram_of(number, slot), *by_piece = &moved[slot * n_pieces];
      const int size = magnitude(its);
      const bool mirrors = two && n_done++;  // the second gains what the first lost
      if (!mirrors) cells.gram(by_piece, gram.data());
      const float *change = gram.data(), times = mirrors ? -1 : 1;
      for (int64_t k = 0; k < rank * rank; k++) its[k] += times * change[k];
      std::fill_n(by_piece, n_pieces, 0);
      // A leaf that loses most of its weight would keep the rounding error of all that it had. So
      // it is summed afresh whenever its weight falls past a power of 4.
      if (magnitude(its) >= size) continue;
      cells.each_run([&](Run run, auto width) {
        cells.by_piece(run, width, index, &slot, 1, by_piece, weight);
      });
      cells.gram(by_piece, its);
      std::fill_n(by_piece, n_pieces, 0);
    }
  }

  int magnitude(const float* matrix) const {
    float trace = 0;
    for (int64_t k = 0; k < forest.rank; k++) trace += matrix[k * forest.rank + k];
    return trace > 0 ? (std::ilogb(std::min(trace, 1e38f)) + 256) / 2 : 0;
  }

  const int64_t n_blocks;  // that share each cell's slot
  Curves curves;
  std::vector<int64_t> found;
  std::vector<Member> members;
  int64_t n_members = 0;
  Array of_turns;
  Array moved, gram;  // the weight that each slot gains in each piece; its Gram matrix
};
