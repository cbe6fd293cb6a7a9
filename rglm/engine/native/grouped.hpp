// Checks the arrays of a pass over groups, and spreads the groups over the threads.
#pragma once

#include "problem.hpp"

namespace rglm {
namespace {

// rglm/engine/mixed/laplace_native.py gives the meaning of the arguments. The kernel trusts `order` and `starts`.
void run_groups(const RowFunction& function, bool binary, Flat<Index> order, Flat<Index> starts, Flat<double> values,
                Flat<double> response, MaybeDoubles weights, Flat<double> fixed, Flat<double> root, Flat<double> hints,
                Output work, Output row_slopes, Output row_weights, Output results, Output next_hints) {
    require(root.ndim() == 2 && root.shape(0) >= 1 && root.shape(0) <= 4 && starts.size() > 0, "the root has the wrong size");
    const Index rows = order.size(), levels = starts.size() - 1, size = root.shape(0), hint_size = size + size * size;
    const auto output = [](Output& array, Index length) {
        require(Index(array.size()) == length, "an output has the wrong size");
        return array.data();
    };
    double *scratch = output(work, 5 * rows), *expected = output(row_weights, rows);
    const GroupPass pass{function, binary, int(size), order.data(), starts.data(), doubles(values, rows * size),
                         doubles(response, rows), doubles(weights, rows), doubles(fixed, rows), doubles(root, size * size),
                         doubles(hints, levels * hint_size), scratch, scratch + rows, scratch + 2 * rows,
                         scratch + 3 * rows, expected, function.observed ? scratch + 4 * rows : expected,
                         output(row_slopes, rows), output(results, levels * (1 + hint_size)),
                         output(next_hints, levels * hint_size)};
    const Kernel* kernel = active_kernel;
    const auto level_from = [&](Index row) {
        return row == rows ? levels : std::lower_bound(pass.starts, pass.starts + levels, row) - pass.starts;
    };
    run_stripes(Stripes(rows), 0, 100, [&](Index, Index begin, Index end, double*) {
        kernel->laplace_groups(pass, level_from(begin), level_from(end));
    });
}

}  // namespace
}  // namespace rglm
