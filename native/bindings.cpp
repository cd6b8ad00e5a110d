// What Python calls: XLA's handlers for _engines/native.py, and three plain C functions.

#include "forests/calls.h"
#include "forests/prediction.h"
#include "terms/calls.h"

#ifdef _MSC_VER
#include <intrin.h>
#endif

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

namespace {

using Call = void (*)(Arguments&);

ffi::Error run(Call call, ffi::RemainingArgs given, ffi::RemainingRets results) {
  try {
    Arguments in(given, results);
    call(in);
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string("tsbart-jax's kernel stopped: ") + error.what());
  }
}

// All the handlers have one type, so that the compiler expands XLA's templates only once.
ffi::Ffi* bind(Call call) {
  auto function = [=](ffi::RemainingArgs given, ffi::RemainingRets results) {
    return run(call, given, results);
  };
  return ffi::Ffi::Bind().RemainingArgs().RemainingRets().To(function).release();
}

}  // namespace

// _native/__init__.py lists the same names.
#define HANDLER(name)                                               \
  EXPORTED XLA_FFI_Error* tsbart_##name(XLA_FFI_CallFrame* frame) { \
    static ffi::Ffi* const handler = bind(calls::name);             \
    return handler->Call(frame);                                    \
  }
HANDLER(move_trees)
HANDLER(forest_scales)
HANDLER(forest_report)
HANDLER(route)
HANDLER(sum_trees)
HANDLER(grams)
HANDLER(uniform)
HANDLER(sigma)
HANDLER(rescale_one)
HANDLER(rescale_both)
HANDLER(curve)
HANDLER(curve_precisions)
HANDLER(smooth_blocks)
HANDLER(smooth_slack)
HANDLER(smooth_sds)
HANDLER(smooth_grams)
HANDLER(smooth_values)

// _posterior/native_sum.py lays the structures out. Gives whether the trees were sound.
EXPORTED bool tsbart_predict(const Forests* forests, const Bins* bins, double* out,
                             int64_t row_stride, int64_t rank_stride) {
  try {
    if (forests->rank <= NARROW) {
      Predictor<Narrow>(*forests, *bins).fill(out, row_stride, rank_stride);
    } else {
      Predictor<Floats>(*forests, *bins).fill(out, row_stride, rank_stride);
    }
    return true;
  } catch (const std::exception&) {
    return false;
  }
}

// Asked of the portable library, before another is loaded.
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

EXPORTED bool tsbart_has_avx512() {
#if defined(__x86_64__) && !defined(_MSC_VER)
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
         __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
#else
  return false;
#endif
}
