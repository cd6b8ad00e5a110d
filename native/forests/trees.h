// The twin of _model/trees.py, which explains heap numbers and slots.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <vector>

#include "../arrays.h"

constexpr int MAX_DEPTH = 30, MAX_LEAVES = 128;

#ifdef PLAIN_VECTORS
inline int depth_of(uint32_t node) { return node > 1 ? 1 + depth_of(node / 2) : 0; }
inline uint32_t top_of_slot(uint32_t node) { return node ? node / (node & (~node + 1)) : 0; }
inline int lowest_bit(uint64_t bits) { return bits & 1 ? 0 : 1 + lowest_bit(bits >> 1); }
#else
inline int lowest_bit(uint64_t bits) { return __builtin_ctzll(bits); }
inline int depth_of(uint32_t node) { return 31 - __builtin_clz(node); }
inline uint32_t top_of_slot(uint32_t node) { return node ? node >> __builtin_ctz(node) : 0; }
#endif

struct Rule {
  int32_t column, low, high;
};

constexpr int WORD = 64;  // cells, whose flags are the bits of one word

// Calls `work(start, length)` for each word's worth of cells.
template <class Work>
void each_word(int64_t n_cells, Work work) {
  int64_t start = 0;
  for (; start + WORD <= n_cells; start += WORD) work(start, std::integral_constant<int, WORD>{});
  if (start < n_cells) work(start, int(n_cells - start));
}

// Which of up to a word's worth of codes are inside a rule. Unsigned subtraction wraps around, so
// one comparison tests both ends.
template <class Code, class Length>
uint64_t inside(const Code* codes, Length length, Rule rule) {
  const Code low = rule.low, width = Code(rule.high) - low;
#ifdef AVX512_INTRINSICS
  if constexpr (sizeof(Code) == 1) {
    const uint64_t some = ~uint64_t{0} >> (WORD - length);
    const __m512i above =
        _mm512_sub_epi8(_mm512_maskz_loadu_epi8(some, codes), _mm512_set1_epi8(low));
    return _mm512_mask_cmple_epu8_mask(some, above, _mm512_set1_epi8(width));
  }
#endif
  uint8_t flags[WORD] = {};
  for (int i = 0; i < length; i++) flags[i] = Code(codes[i] - low) <= width;
  uint64_t words[WORD / 8], bits = 0;
  std::memcpy(words, flags, WORD);
  // On a little-endian processor, this product gathers eight flags in its highest byte.
  for (int i = 0; i < WORD / 8; i++) bits |= words[i] * 0x0102040810204080 >> 56 << 8 * i;
  return bits;
}

// The covariates' codes, as (column, cell), in integers of `size` bytes.
struct Bins {
  const void* codes;
  int64_t size, n_columns, n_cells;

  // Calls `work` with one column's codes, as integers of their own type.
  template <class Work>
  void with_column(int64_t column, Work work) const {
    size == 1   ? work(static_cast<const uint8_t*>(codes) + column * n_cells)
    : size == 2 ? work(static_cast<const uint16_t*>(codes) + column * n_cells)
                : work(static_cast<const uint32_t*>(codes) + column * n_cells);
  }

  // Lists the cells that are inside a rule, which should be few. Gives their number.
  int64_t find(Rule rule, std::vector<int64_t>& cells) const {
    int64_t n_found = 0;
    with_column(rule.column, [&](auto* column) {
      each_word(n_cells, [&](int64_t start, auto length) {
        if (int64_t(cells.size()) < n_found + WORD) cells.resize(2 * (n_found + WORD));
        int64_t *const first = cells.data(), *next = first + n_found;
        for (uint64_t bits = inside(column + start, length, rule); bits; bits &= bits - 1)
          *next++ = start + lowest_bit(bits);
        n_found = next - first;
      });
    });
    return n_found;
  }

  // Send the cells of `source` that are inside the rule to `slot`.
  void divide(uint8_t* index, uint8_t source, uint8_t slot, Rule rule) const {
    with_column(rule.column, [&, n = n_cells](auto* __restrict column) {
      using Code = std::decay_t<decltype(*column)>;
      const Code low = rule.low, width = Code(rule.high) - low;
      const uint8_t from = source, to = slot;
      uint8_t* __restrict slots = index;
      for (int64_t i = 0; i < n; i++) {
        slots[i] = ((slots[i] == from) & (Code(column[i] - low) <= width)) ? to : slots[i];
      }
    });
  }
};

inline void move_cells(uint8_t* index, int64_t n_cells, uint8_t source, uint8_t slot) {
  for (int64_t i = 0; i < n_cells; i++) index[i] = index[i] == source ? slot : index[i];
}

struct Tree {
  int n_slots = 0;  // one more than the highest that is used
  uint32_t leaf[MAX_LEAVES];
  Rule rule[MAX_LEAVES];

  // From `n` slots, whose rules' fields are `stride` apart.
  Tree(int n, const int32_t* leaves, const int32_t* column, const int32_t* low, const int32_t* high,
       int stride, int64_t n_columns) {
    require(n > 0 && n <= MAX_LEAVES && leaves[0] > 0, "a tree has no first leaf");
    for (int slot = 0; slot < n; slot++) {
      if (!(leaf[slot] = leaves[slot])) continue;
      rule[slot] = {column[slot * stride], low[slot * stride], high[slot * stride]};
      require(leaves[slot] > 0, "a leaf's number is negative");
      require(rule[slot].column >= 0 && rule[slot].column < n_columns, "a rule has no column");
      n_slots = slot + 1;
    }
  }

  bool used(int slot) const { return slot < n_slots && leaf[slot]; }
  uint32_t split(int slot) const { return top_of_slot(leaf[slot]) >> 1; }

  bool prunable(int slot) const {
    return leaf[slot] > 1 && leaf[slot] & 1 && std::count(leaf, leaf + n_slots, leaf[slot] - 1);
  }

  // The slot reached from `node` by always going outside.
  int slot_of(uint32_t node) const {
    for (int slot = 0; slot < n_slots; slot++) {
      if (top_of_slot(leaf[slot]) == top_of_slot(node)) return slot;
    }
    throw std::invalid_argument("a tree's leaves do not fit together");
  }

  void grow(int source, int slot, Rule split_by) {
    leaf[source] *= 2;
    leaf[slot] = leaf[source] + 1, rule[slot] = split_by, n_slots = std::max(n_slots, slot + 1);
  }

  void prune(int source, int slot) { leaf[source] /= 2, leaf[slot] = 0, rule[slot] = {}; }

  // Parents have lower numbers than their children, so that order visits them first.
  void route(const Bins& bins, uint8_t* index) const {
    int order[MAX_LEAVES], n_splits = 0;
    for (int slot = 0; slot < n_slots; slot++) {
      if (!split(slot)) continue;
      int place = n_splits++;
      for (; place && split(order[place - 1]) > split(slot); place--)
        order[place] = order[place - 1];
      order[place] = slot;
    }
    std::fill_n(index, bins.n_cells, 0);
    for (int i = 0; i < n_splits; i++) {
      bins.divide(index, slot_of(split(order[i])), order[i], rule[order[i]]);
    }
  }
};
