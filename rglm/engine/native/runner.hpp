// Picks the instruction set, and spreads stripes of rows over the threads.
#pragma once

#include <nanobind/nanobind.h>

#include <algorithm>
#include <map>
#include <string>
#include <vector>

#include "pass.hpp"
#include "pool.hpp"

#ifdef RGLM_X86
#include <cpuid.h>
#endif

namespace rglm {

inline std::map<std::string, const Kernel*> supported_kernels() {
    std::map<std::string, const Kernel*> kernels{{"baseline", &kernel_baseline}};
#ifdef RGLM_X86
    unsigned a, b, c, d, features, saved;
    constexpr unsigned fma_osxsave_avx = 1u << 12 | 1u << 27 | 1u << 28, avx512_f_dq_vl = 1u << 16 | 1u << 17 | 1u << 31;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & fma_osxsave_avx) != fma_osxsave_avx) return kernels;
    if (!__get_cpuid_count(7, 0, &a, &features, &c, &d)) return kernels;
    // The operating system must also save the wide registers.
    __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & 0x06) == 0x06 && (features & 1u << 5)) kernels["avx2"] = &kernel_avx2;
    if ((saved & 0xe6) == 0xe6 && (features & avx512_f_dq_vl) == avx512_f_dq_vl) kernels["avx512"] = &kernel_avx512;
#endif
    return kernels;
}

inline std::atomic<const Kernel*> active_kernel{&kernel_baseline};
inline std::atomic<int> thread_limit{1};

// Runs of whole blocks. Their bounds depend on the problem alone, so the thread count never changes a digit.
struct Stripes {
    Index rows, length, count;

    // Each stripe has an accumulator of its own, to be cleared and added, so large accumulators mean few stripes.
    explicit Stripes(Index rows, Index accumulator_size = 1, Index cost_per_row = 0) : rows(rows) {
        const Index affordable = std::min(rows * (2 + cost_per_row / 4000), Index(1) << 23) / accumulator_size;
        const Index wanted = std::clamp<Index>(std::min(rows / 1024, std::max<Index>(affordable, 2)), 1, 64);
        length = std::max<Index>((rows + wanted * kBlockRows - 1) / (wanted * kBlockRows), 1) * kBlockRows;
        count = std::max<Index>((rows + length - 1) / length, 1);
    }
};

// Calls work(stripe, begin, end, scratch) on runs of rows, in order within each stripe, with the GIL released.
// Ctrl-C is seen between runs.
template <class Work>
void run_stripes(const Stripes& stripes, Index dense_columns, Index cost_per_row, Work work) {
    using Clock = std::chrono::steady_clock;
    constexpr auto signal_interval = std::chrono::milliseconds(100);
    const bool worth_threads = stripes.rows * cost_per_row >= 400000;
    const int threads = worth_threads ? int(std::min<Index>(thread_limit, stripes.count)) : 1;

    static thread_local std::vector<double> storage;
    const std::size_t share = (kWorkSlots + dense_columns) * kSlotLength;
    if (storage.size() < threads * share + 8) storage.resize(threads * share + 8);
    double* scratch = storage.data() + (-reinterpret_cast<std::uintptr_t>(storage.data()) % 64) / sizeof(double);

    // Some milliseconds of work, in whole blocks.
    const Index run_length = std::max<Index>(100000000 / (cost_per_row * kBlockRows + 1), 1) * kBlockRows;
    std::atomic<Index> next{0};
    std::atomic<bool> interrupted{false};
    {
        nanobind::gil_scoped_release release;
        auto next_check = Clock::now() + signal_interval;
        Pool::shared()->run(threads, [&](int seat) {
            for (Index s; (s = next++) < stripes.count;) {
                const Index end = std::min((s + 1) * stripes.length, stripes.rows);
                for (Index begin = s * stripes.length; begin < end && !interrupted; begin += run_length) {
                    work(s, begin, std::min(begin + run_length, end), scratch + seat * share);
                    if (seat != 0 || Clock::now() < next_check) continue;
                    nanobind::gil_scoped_acquire acquire;
                    interrupted = PyErr_CheckSignals() != 0;
                    next_check = Clock::now() + signal_interval;
                }
            }
        });
    }
    if (interrupted) throw nanobind::python_error();
}

}  // namespace rglm
