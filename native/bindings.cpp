// What Python calls: XLA's handlers for _engines/native.py, and two plain C functions.
// Every type and shape is checked here, before anything is indexed by it.

#include "gaussian.h"
#include "grow_prune.h"
#include "prediction.h"
#include "slide.h"
#include "tables.h"
#include "xla/ffi/api/ffi.h"

#ifdef _MSC_VER
#include <intrin.h>
#endif

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

namespace ffi = xla::ffi;

namespace {

// A call's arrays, in order. Its results are its last arguments, which it changes in place.
class Arguments {
 public:
  Arguments(ffi::RemainingArgs given, ffi::RemainingRets results) : given(given) {
    require(results.size() <= given.size(), "there are too few arguments");
    for (size_t i = 0, first = given.size() - results.size(); i < results.size(); i++) {
      require(
          results.get<ffi::AnyBuffer>(i).value()->untyped_data() == at(first + i).untyped_data(),
          "a result is not its argument");
    }
  }

  // A size of 0 in `shape` takes the array's, and any other must match it.
  template <class T>
  T* next(std::initializer_list<int64_t*> shape = {}) {
    ffi::AnyBuffer array = at(position++);
    require(array.dimensions().size() == shape.size(), "an array has the wrong number of axes");
    const int64_t* found = array.dimensions().begin();
    for (int64_t* size : shape) {
      if (!*size) *size = *found;
      require(*size == *found++ && *size > 0, "the arrays' shapes disagree");
    }
    item_size = ffi::ByteWidth(array.element_type());
    if constexpr (!std::is_void_v<T>) {
      const bool real = array.element_type() == ffi::F32;
      require(item_size == sizeof(T) && real == std::is_same_v<T, float>,
              "an array has the wrong type");
    }
    return static_cast<T*>(array.untyped_data());
  }

  Bins bins() {
    const void* codes = next<void>({&n_columns, &n_indexed_rows, &row_length});
    require(item_size <= 4, "the codes have the wrong type");
    return {codes, int64_t(item_size), n_columns, n_indexed_rows * row_length};
  }

  // Once all the arrays have been read.
  Cells cells(const float* basis) const {
    const bool strips = n_strips > 1, panel = n_indexed_rows != n_rows;
    require(strips ? n_blocks == 1 && n_strips == row_length && !panel : n_blocks == n_rows,
            "the basis does not fit the cells");
    require(!panel || n_indexed_rows == 1, "the slots do not fit the cells");
    return Cells(n_rows, row_length, panel, basis, rank, strips);
  }

  float* by_cell() { return next<float>({&n_rows, &row_length}); }
  const float* basis() { return next<float>({&n_blocks, &rank, &n_strips}); }
  int32_t* by_slot() { return next<int32_t>({&n_trees, &n_slots}); }
  Forest trees() { return {by_slot(), by_slot(), by_slot(), by_slot()}; }
  float* leaves() { return next<float>({&n_trees, &n_slots, &rank}); }
  float* gram() { return next<float>({&n_trees, &n_slots, &rank, &rank}); }
  uint8_t* index() { return next<uint8_t>({&n_trees, &n_indexed_rows, &row_length}); }

  void measure(Forest& forest) const {
    require(n_slots <= MAX_LEAVES, "a tree has too many slots");
    forest.n_trees = n_trees, forest.n_slots = n_slots, forest.rank = rank;
    forest.n_indexed = n_indexed_rows * row_length;
  }

  int64_t n_trees = 0, n_slots = 0, rank = 0, n_columns = 0, n_blocks = 0, n_strips = 0;
  int64_t n_rows = 0, n_indexed_rows = 0, row_length = 0;

 private:
  ffi::AnyBuffer at(size_t i) const {
    require(i < given.size(), "there are too few arguments");
    return given.get<ffi::AnyBuffer>(i).value();
  }

  ffi::RemainingArgs given;
  size_t position = 0, item_size = 0;
};

// Its columns are the first of the bins'.
TreePrior read_prior(Arguments& in, Bins& bins) {
  int64_t n_weights = 0, n = 0;
  TreePrior prior{
      in.next<int32_t>({&n}), in.next<bool>({&n}), in.next<bool>({&n}), *in.next<int32_t>(),
      *in.next<int32_t>(),    *in.next<float>(),   *in.next<float>(),   {}};
  require(prior.n_usable >= 0 && prior.n_usable <= n && n <= bins.n_columns &&
              prior.max_depth <= MAX_DEPTH,
          "the tree prior is out of range");
  const float* weights = in.next<float>({&n_weights});
  if (n_weights == n) std::partial_sum(weights, weights + n, std::back_inserter(prior.ends));
  bins.n_columns = n;
  return prior;
}

// Visits the trees that are listed in `numbers` from `start` to `stop`, or backwards.
template <class Kind>
void run_move(Arguments& in) {
  const Stream stream{*in.next<uint32_t>(), *in.next<uint32_t>(), *in.next<uint32_t>()};
  int64_t n_listed = 0;
  const int32_t* numbers = in.next<int32_t>({&n_listed});
  const int64_t start = *in.next<int32_t>(), stop = *in.next<int32_t>();
  const bool forwards = *in.next<bool>();
  Bins bins = in.bins();
  const TreePrior prior = read_prior(in, bins);
  const Precisions precisions{in.next<float>({&in.n_trees, &in.rank}), *in.next<float>(),
                              in.next<float>({&in.n_trees, &in.rank})};
  const float *basis = in.basis(), *weight = in.by_cell();
  Forest forest = in.trees();
  forest.leaves = in.leaves(), forest.gram = in.gram(), forest.index = in.index();
  float* residual = in.by_cell();
  bool* changed = in.next<bool>({&n_listed});
  in.measure(forest);
  require(start >= 0 && stop <= n_listed, "there are no such trees");
  const Cells cells = in.cells(basis);
  Kind move(Move{stream, forest, cells, bins, prior, precisions, weight, residual});
  for (int64_t turn = start; turn < stop; turn++) {
    const int64_t place = forwards ? turn : start + stop - 1 - turn;
    require(numbers[place] >= 0 && numbers[place] < in.n_trees, "there are no such trees");
    changed[place] = move.visit(numbers[place], place);
  }
  move.flush();
}

void grow_or_prune(Arguments& in) { run_move<GrowOrPrune>(in); }
void slide(Arguments& in) { run_move<Slide>(in); }

// Finds the cells' slots afresh in the chosen trees.
void route(Arguments& in) {
  const Bins bins = in.bins();
  const bool* chosen = in.next<bool>({&in.n_trees});
  Forest forest = in.trees();
  forest.index = in.index();
  in.measure(forest);
  for (int64_t tree = 0; tree < forest.n_trees; tree++) {
    if (chosen[tree]) forest.tree(tree, bins.n_columns).route(bins, forest.index_of(tree));
  }
}

void sum_trees(Arguments& in) {
  const float* basis = in.basis();
  Forest forest = in.trees();
  forest.leaves = in.leaves(), forest.index = in.index();
  float* fit = in.by_cell();
  in.measure(forest);
  add_trees(forest, in.cells(basis), fit);
}

void grams(Arguments& in) {
  const float *basis = in.basis(), *weight = in.by_cell();
  Forest forest = in.trees();
  forest.index = in.index(), forest.gram = in.gram();
  in.measure(forest);
  reweigh(forest, in.cells(basis), weight);
}

Tables read_tables(Arguments& in) {
  int64_t n_codes = N_CODES;
  const uint8_t* codes = in.next<uint8_t>({&in.n_columns, &in.n_rows, &in.row_length});
  const int32_t* column = in.next<int32_t>({&in.rank});
  const float* values = in.next<float>({&in.rank, &n_codes});
  for (int64_t k = 0; k < in.rank; k++)
    require(column[k] >= 0 && column[k] < in.n_columns, "a function has no column");
  return {codes, column, values, in.n_columns, in.n_rows * in.row_length, in.rank};
}

void table_sums(Arguments& in) {
  const Tables tables = read_tables(in);
  const float* values = in.by_cell();
  tables.add_sums(values, in.next<float>({&in.rank}));
}

void table_values(Arguments& in) {
  const Tables tables = read_tables(in);
  const float* coefficients = in.next<float>({&in.rank});
  tables.add_values(coefficients, in.by_cell());
}

void table_gram(Arguments& in) {
  const Tables tables = read_tables(in);
  const float* weight = in.by_cell();
  tables.gram(weight, in.next<float>({&in.rank, &in.rank}));
}

void gaussian_step(Arguments& in) {
  const float* precision = in.next<float>({&in.rank, &in.rank});
  const float* gradient = in.next<float>({&in.rank});
  float* step = in.next<float>({&in.rank});
  draw_gaussian(in.rank, precision, gradient, step);
}

template <void (*Function)(Arguments&)>
XLA_FFI_Error* handle(XLA_FFI_CallFrame* frame) {
  static auto* handler = ffi::Ffi::Bind()
                             .RemainingArgs()
                             .RemainingRets()
                             .To([](ffi::RemainingArgs given, ffi::RemainingRets results) {
                               try {
                                 Arguments in(given, results);
                                 Function(in);
                                 return ffi::Error::Success();
                               } catch (const std::exception& error) {
                                 return ffi::Error::InvalidArgument(
                                     std::string("tsbart-jax's kernel stopped: ") + error.what());
                               }
                             })
                             .release();
  return handler->Call(frame);
}

}  // namespace

// _native/__init__.py lists the same names.
#define HANDLER(name) \
  EXPORTED XLA_FFI_Error* tsbart_##name(XLA_FFI_CallFrame* call) { return handle<name>(call); }
HANDLER(grow_or_prune)
HANDLER(slide)
HANDLER(route)
HANDLER(sum_trees)
HANDLER(grams)
HANDLER(table_sums)
HANDLER(table_values)
HANDLER(table_gram)
HANDLER(gaussian_step)

// _posterior/native_sum.py lays the structures out. Gives whether the trees were sound.
EXPORTED bool tsbart_predict(const Forests* forests, const Bins* bins, double* out,
                             int64_t row_stride, int64_t rank_stride) {
  try {
    Predictor(*forests, *bins).fill(out, row_stride, rank_stride);
    return true;
  } catch (const std::exception&) {
    return false;
  }
}

// Asked of the portable library, before the other is loaded.
#if defined(_MSC_VER) && defined(_M_X64) && defined(__clang__)
#define READS_XCR0 __attribute__((target("xsave")))
#else
#define READS_XCR0
#endif
EXPORTED READS_XCR0 bool tsbart_has_avx2() {
#if defined(_MSC_VER) && defined(_M_X64)
  constexpr int FMA = 1 << 12, OSXSAVE = 1 << 27, AVX2 = 1 << 5, WIDE_REGISTERS_SAVED = 6;
  int highest[4], features[4], extended[4];
  __cpuid(highest, 0), __cpuid(features, 1), __cpuidex(extended, 7, 0);
  return highest[0] >= 7 && features[2] & FMA && features[2] & OSXSAVE && extended[1] & AVX2 &&
         (_xgetbv(0) & WIDE_REGISTERS_SAVED) == WIDE_REGISTERS_SAVED;
#elif defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}
