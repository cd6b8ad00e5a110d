// Reading a call from XLA. Every type and shape is checked here, before anything is indexed by it.
#pragma once

#include "conditional.h"
#include "random.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

// A call's arrays, in order: those that it reads, those that it changes in place, and its new
// results. Before them all comes the number of the new ones.
class Arguments {
 public:
  using Shape = std::initializer_list<int64_t*>;

  Arguments(ffi::RemainingArgs given, ffi::RemainingRets results)
      : given(given), results(results), n_changed(results.size()) {
    const size_t n_new = number<int32_t>();
    require(n_new <= n_changed && n_changed - n_new < given.size(), "there are too few arguments");
    n_changed -= n_new;
    for (size_t i = 0, first = given.size() - n_changed; i < n_changed; i++) {
      require(result(i).untyped_data() == at(first + i).untyped_data(),
              "a result is not its argument");
    }
  }

  // A size of 0 in `shape` takes the array's, and any other must match it.
  template <class T>
  T* next(Shape shape = {}) {
    void* array = untyped(shape);
    require(item_size == sizeof(T) && is_real == std::is_same_v<T, float>,
            "an array has the wrong type");
    return static_cast<T*>(array);
  }

  template <class T>
  T number() {
    return *next<T>();
  }

  // An array that may be absent comes after a flag.
  float* optional(Shape shape) { return number<bool>() ? next<float>(shape) : nullptr; }

  float* by_cell() { return next<float>({&n_rows, &row_length}); }
  int64_t n_cells() const { return n_rows * row_length; }

  Stream stream() {
    int64_t two = 2;
    const uint32_t key0 = number<uint32_t>(), key1 = number<uint32_t>(), sweep = number<uint32_t>();
    const uint32_t* path = next<uint32_t>({&two});
    return {key0 * path[0] + path[1], key1, sweep};
  }

  // Without its residual.
  Conditional conditional() {
    const float *weight = by_cell(), sigma = number<float>();
    Conditional found{weight, 1 / (sigma * sigma), n_cells(), {}};
    const uint32_t formula = number<int32_t>();
    require(formula <= Correction::GENERAL_COUNTS, "there is no such formula");
    if (!formula) return found;
    const int32_t n_blocks = number<int32_t>();
    const bool waived = number<bool>();
    const float *centre = by_cell(), *per_residual = by_cell();
    std::vector<const float*> arrays(Correction::N_ARRAYS[formula]);
    for (const float*& array : arrays) array = by_cell();
    found.correction = Correction(Correction::Formula(formula), n_blocks, waived, n_cells(), centre,
                                  per_residual, arrays);
    return found;
  }

  void* untyped(Shape shape) {
    const ffi::AnyBuffer array = at(position++);
    require(array.dimensions().size() == shape.size(), "an array has the wrong number of axes");
    const int64_t* found = array.dimensions().begin();
    for (int64_t* size : shape) {
      if (!*size) *size = *found;
      require(*size == *found++ && *size > 0, "the arrays' shapes disagree");
    }
    item_size = ffi::ByteWidth(array.element_type()), is_real = array.element_type() == ffi::F32;
    return array.untyped_data();
  }

  int64_t n_rows = 0, row_length = 0;  // of the cells
  size_t item_size = 0;                // of the last array

 private:
  ffi::AnyBuffer result(size_t i) const { return *results.get<ffi::AnyBuffer>(i).value(); }

  ffi::AnyBuffer at(size_t i) const {
    if (i < given.size()) return given.get<ffi::AnyBuffer>(i).value();
    require(i - given.size() + n_changed < results.size(), "there are too few arguments");
    return result(i - given.size() + n_changed);
  }

  ffi::RemainingArgs given;
  ffi::RemainingRets results;
  size_t n_changed, position = 0;
  bool is_real = false;
};
