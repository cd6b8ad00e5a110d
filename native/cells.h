// The twin of _engines/cpu.py: every pass over the data.
//
// A *piece* is a block or a strip, whose cells share one t. So a leaf's curve is one number there,
// and a pass only looks numbers up by slot and adds numbers up by slot. The basis meets the pieces.
// A slot is only ever compared, or looked up within a register, so no slot can reach past an array.
#pragma once

#include "products.h"

constexpr int SLOTS_AT_ONCE = 4;  // whose sums stay in registers

// `count` vectors of cells, `stride` apart: along one block, or down some neighbouring strips.
struct Run {
  int64_t cell, slot, stride, count, piece;  // `cell` and `slot` are offsets into those arrays
};

// One tree's leaves in every piece, as (slot, piece), and the slot of each cell.
struct Curves {
  const uint8_t* index = nullptr;
  int n_slots = 0;
  Array values;
};

struct Cells {
  int64_t n_rows, row_length, rank, n_pieces;  // the last is rounded up to whole vectors
  bool strips, panel;                          // in a panel, the rows share their slots
  Array basis;                                 // (rank, piece)
  std::vector<int64_t> lengths;                // of the rows, as far as a pass looks

  // With a `weight`, passes skip the end of a row if it has none. In survival that is about half.
  // The fullest strips come first, so that their rows get shorter from the top down.
  Cells(int64_t n_rows, int64_t row_length, bool panel, const float* given, int64_t rank,
        bool strips, const float* weight = nullptr)
      : n_rows(n_rows),
        row_length(row_length),
        rank(rank),
        strips(strips),
        panel(panel),
        lengths(n_rows, row_length) {
    for (int64_t row = n_rows - 1; row >= 0 && weight; row--) {
      const float* its = weight + row * row_length;
      int64_t& n = lengths[row];
      const int64_t least = !strips ? 0 : row + 1 < n_rows ? lengths[row + 1] : 0;
      for (int rest = n % WIDTH ? n % WIDTH : WIDTH; n > least; n -= rest, rest = WIDTH) {
        if (any(load(its + n - rest, rest) != 0)) break;
      }
    }
    const int64_t n = strips ? std::max<int64_t>(lengths[0], 1) : n_rows;
    basis.resize(rank * (n_pieces = padded(n)));
    for (int64_t k = 0; k < rank; k++) {
      float* its = &basis[k * n_pieces];
      if (strips) std::copy_n(given + k * row_length, n, its);
      for (int64_t i = 0; i < n && !strips; i++) its[i] = given[i * rank + k];
    }
  }

  // Copies the cells that a pass looks at.
  void copy(const float* from, float* to) const {
    for (int64_t row = 0; row < n_rows; row++)
      std::copy_n(from + row * row_length, lengths[row], to + row * row_length);
  }

  // Of one basis function, over the pieces.
  float mean_square(int64_t k) const {
    const float* its = &basis[k * n_pieces];
    return dot(its, its, n_pieces) / (strips ? row_length : n_rows);
  }

  // Calls `work(run, width)` until it has had every cell.
  template <class Work>
  void each_run(Work work) const {
    for (int64_t row = 0, depth = n_rows; row < (strips ? 1 : n_rows); row++) {
      const int64_t length = lengths[row];
      for (int64_t at = 0, count; at < length; at += strips ? WIDTH : count * WIDTH) {
        const int64_t cell = row * row_length + at, left = length - at;
        while (strips && lengths[depth - 1] <= at) depth--;
        count = strips ? depth : std::clamp<int64_t>(left / WIDTH, 1, RUN / WIDTH);
        const Run run = strips ? Run{at, at, row_length, count, at}
                               : Run{cell, panel ? at : cell, WIDTH, count, row};
        left < WIDTH ? work(run, int(left)) : work(run, Whole{});
      }
    }
  }

  // Calls `work(look_up)`, with a function from a vector of slots to their leaves' values.
  template <class Work>
  void with_look_up(const Curves& curves, const Run& run, Work work) const {
    const float* values = curves.values.data() + run.piece;
    const int64_t n = curves.n_slots, stride = n_pieces;
#if defined(AVX2_INTRINSICS) || defined(AVX512_INTRINSICS)
    if (!strips && n <= WIDTH) {
      Floats table{};
      for (int slot = 0; slot < n; slot++)
        table = lane_numbers() == slot ? values[slot * stride] : table;
      return work([=](Ints slots) { return permuted(table, slots); });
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

  // Sets `curves` to those of these (slot, rank) coefficients: all, or from `first` to `last`.
  void evaluate(const float* leaves, int n_slots, const uint8_t* index, Curves& curves,
                int first = 0, int last = 0) const {
    curves.index = index, curves.n_slots = n_slots;
    curves.values.resize(std::max<int64_t>(curves.values.size(), n_slots * n_pieces));
    const Rows functions{basis.data() + first * n_pieces, (last ? last : rank) - first, n_pieces};
    times({leaves + first, n_slots, rank}, functions, curves.values.data());
  }

  // Phi' times a number for each piece, for each of `n` slots.
  void leaf_sums(const float* by_piece, int n, float* out) const {
    times_transpose({by_piece, n, n_pieces}, {basis.data(), rank, n_pieces}, out);
  }

  // Phi' diag(weight) Phi, from the weight of each piece.
  void gram(const float* weight, float* out) const {
    weighted_gram({basis.data(), rank, n_pieces}, weight, out);
  }
};
