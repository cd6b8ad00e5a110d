// The twin of _engines/cpu.py: every pass over the data.
//
// A *piece* is a block or a strip, whose cells share one t. So a leaf's curve is one number there,
// and a pass only looks numbers up by slot and adds numbers up by slot. The basis meets the pieces.
// A slot is only ever compared, or looked up within a register, so no slot can reach past an array.
#pragma once

#include <algorithm>
#include <vector>

#include "vectors.h"

constexpr int RUN = 1024;         // cells, which stay in the first cache and add up accurately
constexpr int SLOTS_AT_ONCE = 4;  // whose sums stay in registers

// `count` vectors of cells, `stride` apart: along one block, or down some neighbouring strips.
struct Run {
  int64_t cell, slot, stride, count, piece;  // `cell` and `slot` are offsets into those arrays
};

// One tree's leaves in every piece, as (slot, piece), and the slot of each cell.
struct Curves {
  const uint8_t* index = nullptr;
  int n_slots = 0;
  std::vector<float> values;
};

struct Cells {
  int64_t n_rows, row_length, rank, n_pieces;  // the last is rounded up to whole vectors
  bool strips, panel;                          // in a panel, the rows share their slots
  std::vector<float> basis;                    // (rank, piece)

  Cells(int64_t n_rows, int64_t row_length, bool panel, const float* given, int64_t rank,
        bool strips)
      : n_rows(n_rows), row_length(row_length), rank(rank), strips(strips), panel(panel) {
    int64_t n = strips ? row_length : n_rows;
    basis.resize(rank * (n_pieces = WIDTH * whole_vectors(n)));
    for (int64_t k = 0; k < rank; k++) {
      for (int64_t i = 0; i < n; i++)
        basis[k * n_pieces + i] = given[strips ? k * n + i : i * rank + k];
    }
  }

  // Calls `work(run, width)` until it has had every cell.
  template <class Work>
  void each_run(Work work) const {
    const int64_t rest = row_length % WIDTH, whole = row_length - rest;
    for (int64_t row = 0; row < (strips ? 1 : n_rows); row++) {
      auto run = [&](int64_t at, int64_t count) {
        int64_t cell = row * row_length + at;
        return strips ? Run{at, at, row_length, n_rows, at}
                      : Run{cell, panel ? at : cell, WIDTH, count, row};
      };
      for (int64_t at = 0; at < whole; at += strips ? WIDTH : RUN) {
        work(run(at, std::min<int64_t>(RUN, whole - at) / WIDTH), Whole{});
      }
      if (rest) work(run(whole, 1), int(rest));
    }
  }

  // Calls `work(look_up)`, with a function from a vector of slots to their leaves' values.
  template <class Work>
  void with_look_up(const Curves& curves, const Run& run, Work work) const {
    const float* values = curves.values.data() + run.piece;
    const int64_t n = curves.n_slots, stride = n_pieces;
#ifdef AVX2_INTRINSICS
    if (!strips && n <= WIDTH) {
      Floats table{};
      const Ints lane = {0, 1, 2, 3, 4, 5, 6, 7};
      for (int slot = 0; slot < n; slot++) table = lane == slot ? values[slot * stride] : table;
      return work([=](Ints slots) { return _mm256_permutevar8x32_ps(table, __m256i(slots)); });
    }
#endif
    auto select = [&](auto option) {
      if (n <= 4) {  // as nine trees in ten are, whose values then stay in registers
        const Floats a = option(0), b = option(n > 1), c = option(2 * (n > 2)), d = option(n - 1);
        return work([=](Ints slots) {
          const Ints odd = Ints(Words(slots) << 31) < 0;
          return choose(Ints(Words(slots) << 30) < 0, choose(odd, d, c), choose(odd, b, a));
        });
      }
      work([=](Ints slots) {
        Floats found = option(0);
        for (int slot = 1; slot < n; slot++) found = choose(slots == slot, option(slot), found);
        return found;
      });
    };
    strips ? select([=](int slot) { return load(values + slot * stride); })
           : select([=](int slot) { return Floats{} + values[slot * stride]; });
  }

  // Adds `value(offset)` over a run into the rows of `sums`, one for each of N `slots`.
  template <int N, class Width, class Value>
  void add_by_slot(Run run, Width width, const uint8_t* index, const int* slots, float* sums,
                   Value value) const {
    Floats partial[N + 1] = {};
    Ints wanted[N + 1];
    for (int j = 0; j < N; j++) wanted[j] = Ints{} + slots[j];
    for (int64_t i = 0; i < run.count * run.stride; i += run.stride) {
      Floats values = value(i);
      Ints slot = load_bytes(index + run.slot + i, width);
      for (int j = 0; j < N; j++) partial[j] += where(slot == wanted[j], values);
    }
    for (int j = 0; j < N; j++) {
      float* sum = sums + j * n_pieces + run.piece;
      strips ? store(sum, partial[j]) : void(*sum += total(partial[j]));
    }
  }

  // The same for any number of slots. Only the first few take `value`; the others read `values`.
  template <class Width, class Value>
  void add_by_slots(Run run, Width width, const uint8_t* index, const int* slots, int n,
                    float* sums, const float* values, Value value) const {
    switch (n) {
      case 0:
        return add_by_slot<0>(run, width, index, slots, sums, value);
      case 1:
        return add_by_slot<1>(run, width, index, slots, sums, value);
      case 2:
        return add_by_slot<2>(run, width, index, slots, sums, value);
      case 3:
        return add_by_slot<3>(run, width, index, slots, sums, value);
      default:
        add_by_slot<SLOTS_AT_ONCE>(run, width, index, slots, sums, value);
    }
    if (n == SLOTS_AT_ONCE) return;
    add_by_slots(run, width, index, slots + SLOTS_AT_ONCE, n - SLOTS_AT_ONCE,
                 sums + SLOTS_AT_ONCE * n_pieces, values, Read<Width>{values + run.cell, width});
  }

  template <class Width>
  struct Read {
    const float* values;
    Width width;
    Floats operator()(int64_t i) const { return load(values + i, width); }
  };

  // Sums of `values` by piece, for `n` slots.
  template <class Width>
  void by_piece(Run run, Width width, const uint8_t* index, const int* slots, int n, float* sums,
                const float* values) const {
    add_by_slots(run, width, index, slots, n, sums, values, Read<Width>{values + run.cell, width});
  }

  // Sets `curves` to those of these (slot, rank) coefficients.
  void evaluate(const float* leaves, int n_slots, const uint8_t* index, Curves& curves) const {
    curves.index = index, curves.n_slots = n_slots;
    curves.values.resize(std::max<int64_t>(curves.values.size(), n_slots * n_pieces));
    for (int slot = 0; slot < n_slots; slot++) {
      for (int64_t i = 0; i < n_pieces; i += WIDTH) {
        Floats value{};
        for (int k = 0; k < rank; k++)
          value += leaves[slot * rank + k] * load(&basis[k * n_pieces + i]);
        store(&curves.values[slot * n_pieces + i], value);
      }
    }
  }

  // The first `n` entries of Phi' times a number for each piece.
  void leaf_sums(const float* by_piece, int n, float* out) const {
    for (int k = 0; k < n; k += 3) {  // three sums at once hide the latency of each
      Floats sums[3] = {};
      const float* rows[3];
      for (int j = 0; j < 3; j++) rows[j] = &basis[std::min(k + j, n - 1) * n_pieces];
      for (int64_t i = 0; i < n_pieces; i += WIDTH) {
        for (int j = 0; j < 3; j++) sums[j] += load(by_piece + i) * load(rows[j] + i);
      }
      for (int j = 0; j < 3 && k + j < n; j++) out[k + j] = total(sums[j]);
    }
  }

  // Phi' diag(weight) Phi, from the weight of each piece. `scratch` is as long.
  void gram(const float* weight, float* scratch, float* out) const {
    for (int row = 0; row < rank; row++) {
      for (int64_t i = 0; i < n_pieces; i += WIDTH) {
        store(scratch + i, load(weight + i) * load(&basis[row * n_pieces + i]));
      }
      leaf_sums(scratch, row + 1, out + row * rank);
      for (int k = 0; k < row; k++) out[k * rank + row] = out[row * rank + k];
    }
  }
};
