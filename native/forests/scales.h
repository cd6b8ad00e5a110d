// The twin of `ForestSampler.draw_scales` and `report`, and of offsets.py and tree_scales.py.
#pragma once

#include "../terms/scale.h"
#include "forest.h"

constexpr float NARROWEST_TREE = 1e-3f;

// A forest's eta, or the level's and the shape's, and its trees' own scales if it has them.
struct Scales {
  float* eta;
  bool two;
  float* of_trees;  // (tree, rank), or null

  float eta_of(int64_t k) const { return eta[two && k]; }
};

// The mean of each tree's leaves, and the sum of their squared departures from it.
struct Offsets {
  Array n_leaves, means, departures;  // (tree) and (tree, rank)

  explicit Offsets(const Forest& forest)
      : n_leaves(forest.n_trees), means(forest.n_trees * forest.rank), departures(means) {
    const int64_t rank = forest.rank;
    for (int64_t tree = 0; tree < forest.n_trees; tree++) {
      const int n = forest.slots_in_use(tree);
      for (int slot = 0; slot < n; slot++) n_leaves[tree] += forest.used(tree, slot);
      each_vector(rank, [&](int64_t k, auto width) {
        Floats mean{}, squares{};
        for (int slot = 0; slot < n; slot++) mean += load(forest.leaves_of(tree, slot) + k, width);
        mean *= 1 / n_leaves[tree];
        for (int slot = 0; slot < n; slot++) {
          const Floats departure = load(forest.leaves_of(tree, slot) + k, width) - mean;
          squares += float(forest.used(tree, slot)) * departure * departure;
        }
        store(&means[tree * rank + k], mean, width);
        store(&departures[tree * rank + k], squares, width);
      });
    }
  }
};

class ScaleUpdate {
 public:
  // `bands` lists where each starts.
  ScaleUpdate(const Forest& forest, Scales scales, float tau0, float most_shape, float widest,
              std::vector<int64_t> bands)
      : forest(forest),
        n_trees(forest.n_trees),
        rank(forest.rank),
        scales(scales),
        tau0(tau0),
        most_shape(most_shape),
        widest(widest),
        bands(bands),
        offsets(forest) {}

  // Draws eta with the offsets integrated out, and then the offsets given their sum.
  void draw_eta(Stream of_eta, Stream of_offsets) {
    // The variances of the offsets, in units of eta^2 over the number of trees.
    Array variances(n_trees * rank, 1), within(offsets.departures);
    if (scales.of_trees) multiply(scales.of_trees, scales.of_trees, n_trees * rank, &variances[0]);
    for (int64_t i = 0; i < n_trees * rank; i++) within[i] /= variances[i];
    double n = 1, squares[2] = {};
    for (int64_t tree = 0; tree < n_trees; tree++) {
      const float share = 1 / offsets.n_leaves[tree];
      for (int64_t k = 0; k < rank; k++) variances[tree * rank + k] *= share;
      n += offsets.n_leaves[tree] - 1;
    }
    const Array sums = over_trees(offsets.means), of_sums = over_trees(variances);
    within = over_trees(within);
    for (int64_t k = 0; k < rank; k++)
      squares[k > 0] += n_trees * (within[k] + double(sums[k]) * sums[k] / of_sums[k]);

    const Array uniforms = of_eta.uniforms(4);
    float* const eta = scales.eta;
    if (scales.two) {
      double both[] = {eta[0], eta[1] / most_shape};
      level_and_shape_given_squares(uniforms.data(), both, tau0, n, rank, squares[0],
                                    squares[1] / (most_shape * most_shape));
      eta[0] = both[0], eta[1] = both[1] * most_shape;
    } else {
      const double whole = squares[0] + squares[1];
      eta[0] = given_squares(uniforms.data(), eta[0], tau0, n * rank, whole, half_cauchy);
    }
    draw_offsets(of_offsets, variances, sums, of_sums);
  }

  void draw_tree_scales(Stream stream) {
    const int64_t n = bands.size() * n_trees;
    Array shapes(padded(n)), squares(shapes), old(padded(n), 1), precisions(rank);
    for (int64_t k = 0; k < rank; k++)
      precisions[k] = n_trees / (scales.eta_of(k) * scales.eta_of(k));
    each_band([&](int64_t i, int64_t tree, int64_t first, int64_t last) {
      const float n_leaves = offsets.n_leaves[tree];
      float sum = 0;
      for (int64_t k = first; k < last; k++) {
        const float mean = offsets.means[tree * rank + k];
        sum += precisions[k] * (offsets.departures[tree * rank + k] + n_leaves * mean * mean);
      }
      squares[i] = sum, shapes[i] = ((last - first) * n_leaves + 1) / 2;
      old[i] = scales.of_trees[tree * rank + first];
    });
    for (int64_t i = 0; i < n; i += WIDTH) {
      const Floats before = load(&old[i]);
      const Floats rate = -logarithm(stream.branch(0).uniforms_at(i)) / (1 + 1 / (before * before));
      const Floats gamma = stream.branch(1).gammas(load(&shapes[i]), i, n);
      const Floats drawn = (rate + load(&squares[i]) / 2) / gamma;
      const Ints inside = (drawn < widest * widest) & (drawn > NARROWEST_TREE * NARROWEST_TREE);
      store(&old[i], choose(inside, square_root(drawn), before));
    }
    each_band([&](int64_t i, int64_t tree, int64_t first, int64_t last) {
      std::fill_n(scales.of_trees + tree * rank + first, last - first, old[i]);
    });
  }

  // Multiplies eta by what the trees' scales are divided by.
  void trade(Stream stream) {
    const bool with_level = bands[0] == 0;
    if (!scales.two && !with_level) return;
    float* const eta = scales.eta;
    const LogPrior prior = !scales.two ? half_cauchy : with_level ? spiked : ratio_prior;
    const double x = std::log(with_level ? eta[0] / tau0 : eta[1] / eta[0] / most_shape);
    const Array uniforms = stream.uniforms(2);
    const double shift = 2.4 * std::sqrt(2. / (bands.size() * n_trees)) * to_normal(uniforms[0]);
    const float ratio = std::exp(shift), inverse = 1 / ratio;
    double gain = prior(x + shift) - prior(x), product = 1;
    bool inside = true;
    each_band([&](int64_t i, int64_t tree, int64_t first, int64_t) {
      const float before = scales.of_trees[tree * rank + first], after = before * inverse;
      inside &= after < widest && after > NARROWEST_TREE;
      product *= inverse * (1 + before * before) / (1 + after * after);
      if (i % 32 == 31) gain += std::log(product), product = 1;
    });
    if (!inside || !(std::log(uniforms[1]) < gain + std::log(product))) return;
    if (with_level) eta[0] *= ratio;
    if (scales.two) eta[1] *= ratio;
    for (int64_t tree = 0; tree < n_trees; tree++) {
      for (int64_t k = bands[0]; k < rank; k++) scales.of_trees[tree * rank + k] *= inverse;
    }
  }

 private:
  Array over_trees(const Array& values) const {
    Array sums(padded(rank));
    each_vector(rank, [&](int64_t k, auto width) {
      Floats sum{};
      for (int64_t tree = 0; tree < n_trees; tree++) sum += load(&values[tree * rank + k], width);
      store(&sums[k], sum);
    });
    return sums;
  }

  void draw_offsets(Stream stream, const Array& variances, const Array& sums,
                    const Array& of_sums) {
    Array free = stream.normals(n_trees * rank), sds(padded(rank));
    for (int64_t i = 0; i < n_trees * rank; i++) free[i] *= std::sqrt(variances[i]);
    Array excess = over_trees(free);
    for (int64_t k = 0; k < rank; k++) {
      sds[k] = scales.eta_of(k) / std::sqrt(float(n_trees));
      excess[k] = (sds[k] * excess[k] - sums[k]) / of_sums[k];
    }
    for (int64_t tree = 0; tree < n_trees; tree++) {
      each_vector(rank, [&](int64_t k, auto width) {
        const int64_t at = tree * rank + k;
        const Floats mean =
            load(&sds[k]) * load(&free[at], width) - load(&variances[at], width) * load(&excess[k]);
        const Floats shift = mean - load(&offsets.means[at], width);
        for (int slot = 0, n = forest.slots_in_use(tree); slot < n; slot++) {
          float* leaf = forest.leaves_of(tree, slot) + k;
          store(leaf, load(leaf, width) + float(forest.used(tree, slot)) * shift, width);
        }
        store(&free[at], mean, width);
      });
    }
    offsets.means = free;
  }

  // Calls `work(place, tree, first, last)` for each band of each tree, with its coefficients.
  template <class Work>
  void each_band(Work work) const {
    for (size_t band = 0; band < bands.size(); band++) {
      const int64_t last = band + 1 < bands.size() ? bands[band + 1] : rank;
      for (int64_t tree = 0; tree < n_trees; tree++)
        work(band * n_trees + tree, tree, bands[band], last);
    }
  }

  const Forest& forest;
  const int64_t n_trees, rank;
  const Scales scales;
  const float tau0, most_shape, widest;
  const std::vector<int64_t> bands;
  Offsets offsets;
};

// Writes the forest's prior sd, the leaves per tree, and the level's and the shape's sds.
inline void report(const Forest& forest, Scales scales, float level_share, const Cells& cells,
                   float* out) {
  const int64_t n_trees = forest.n_trees, rank = forest.rank;
  auto mean_square = [&](int64_t k) {
    float sum = 0;
    for (int64_t tree = 0; tree < n_trees; tree++)
      sum += scales.of_trees[tree * rank + k] * scales.of_trees[tree * rank + k];
    return sum / n_trees;
  };
  float squares[2] = {1, 1};
  if (scales.of_trees && scales.two) {
    squares[0] = mean_square(0), squares[1] = mean_square(std::min<int64_t>(1, rank - 1));
  } else if (scales.of_trees) {
    squares[0] = 0;
    for (int64_t k = 0; k < rank; k++) squares[0] += mean_square(k) * cells.mean_square(k);
  }
  const float level = out[2] = scales.eta[0] * std::sqrt(squares[0]);
  const float shape = out[3] = scales.eta_of(1) * std::sqrt(squares[1]);
  out[0] = scales.two ? std::sqrt(level_share * level * level + (1 - level_share) * shape * shape)
                      : level;
  int n_leaves = 0;
  for (int64_t i = 0; i < n_trees * forest.n_slots; i++) n_leaves += forest.leaf[i] > 0;
  out[1] = float(n_leaves) / n_trees;
}
