// The Python face of the pass.
#include <nanobind/stl/string.h>

#include "grouped.hpp"
#include "problem.hpp"
#include "small_fits.hpp"

using namespace nb::literals;

namespace rglm {
namespace {

bool all_finite(const std::vector<AnyColumn>& arrays) {
    if (arrays.empty()) return true;
    const Index rows = arrays[0].size();
    std::vector<Column> columns;
    for (const auto& array : arrays) columns.push_back(view(array, rows));
    std::atomic<bool> finite{true};
    const Kernel* kernel = active_kernel;
    run_stripes(Stripes(rows), 0, 4 * columns.size(), [&](Index, Index begin, Index end, double* scratch) {
        for (const Column& column : columns)
            if (finite && column.dtype != Dtype::int64 && !kernel->finite(column, begin, end, scratch)) finite = false;
    });
    return finite;
}

std::tuple<double, double, double> extent(const AnyColumn& array) {
    constexpr double infinity = std::numeric_limits<double>::infinity();
    const Column column = view(array, array.size());
    const Stripes stripes(array.size());
    std::vector<Extent> parts(stripes.count, Extent{infinity, -infinity, 0});
    const Kernel* kernel = active_kernel;
    run_stripes(stripes, 0, 4, [&](Index s, Index begin, Index end, double* scratch) {
        kernel->extend(column, begin, end, scratch, parts[s]);
    });
    Extent all = parts[0];
    for (const Extent& part : parts)
        all = {std::min(all.lowest, part.lowest), std::max(all.highest, part.highest), std::max(all.fraction, part.fraction)};
    return {all.lowest, all.highest, all.fraction};
}

template <class Enum>
Enum named(const std::string& name, std::initializer_list<const char*> names) {
    const auto found = std::find(names.begin(), names.end(), name);
    require(found != names.end(), "unknown name");
    return Enum(found - names.begin());
}

RowFunction row_function(const std::string& rule, const std::string& link, const std::string& variance,
                         const std::string& start, double link_power, double variance_parameter, double start_shift,
                         double barrier, bool estimates_theta, bool observed) {
    return {named<Rule>(rule, {"given", "glm", "binary", "count", "truncated", "censored", "inflated", "ordinal", "multinomial"}),
            named<Link>(link, {"identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt", "1/mu^2", "power", "loglog"}),
            named<Variance>(variance, {"constant", "mu(1-mu)", "mu", "mu^2", "mu^3", "negbin", "power"}),
            named<Start>(start, {"shifted", "zero_shifted", "binomial", "clamped"}),
            link_power, variance_parameter, start_shift, barrier, estimates_theta, observed};
}

}  // namespace
}  // namespace rglm

void bind_descent(nb::module_&);

NB_MODULE(_kernel, m) {
    using namespace rglm;
    // Fitted models often live until the interpreter ends.
    nb::set_leak_warnings(false);
    m.attr("source_hash") = RGLM_SOURCE_HASH;

    nb::class_<RowFunction>(m, "RowFunction");
    m.def("row_function", row_function, "rule"_a, "link"_a = "identity", "variance"_a = "constant", "start"_a = "shifted",
          "link_power"_a = 1.0, "variance_parameter"_a = 0.0, "start_shift"_a = 0.0, "barrier"_a = 0.0,
          "estimates_theta"_a = false, "observed"_a = false);
    nb::class_<Design>(m, "Design")
        .def(nb::init<Index, std::vector<MaybeColumn>, std::vector<Index>, std::vector<SparseBlock>>());
    nb::class_<Problem>(m, "Problem")
        .def(nb::init<const std::vector<const Design*>&, std::vector<MaybeColumn>, MaybeColumn, MaybeColumn, MaybeColumn>(),
             "designs"_a, "offsets"_a, "response"_a.none(), "weights"_a.none(), "trials"_a.none(), nb::keep_alive<1, 2>())
        .def("accumulate", &Problem::accumulate, "function"_a, "coefficients"_a.none(), "score"_a.noconvert().none(),
             "information"_a.noconvert().none(), "review"_a, "previous"_a.none(), "covariance"_a.none())
        .def("accumulate_bordered", &Problem::accumulate_bordered, "function"_a, "coefficients"_a.none(), "score"_a.noconvert(),
             "first"_a, "diagonal"_a.noconvert(), "strip"_a.noconvert(), "review"_a, "previous"_a.none())
        .def("accumulate_levels", &Problem::accumulate_levels, "function"_a, "offsets"_a, "coefficients"_a,
             "score"_a.noconvert().none(), "information"_a.noconvert().none())
        .def("per_row", &Problem::per_row, "coefficients"_a.none(), "covariance"_a.none(), "out"_a.noconvert());
    m.def("laplace_groups", run_groups, "function"_a, "binary"_a, "order"_a, "starts"_a, "values"_a, "response"_a,
          "weights"_a.none(), "fixed"_a, "root"_a, "hints"_a, "work"_a.noconvert(), "row_slopes"_a.noconvert(),
          "row_weights"_a.noconvert(), "results"_a.noconvert(), "next_hints"_a.noconvert());
    m.def("all_finite", all_finite);
    m.def("extent", extent);
    m.def("elementary", [](const std::string& name, Flat<double> in, Output out) {
        require(in.size() == out.size(), "the output has the wrong size");
        const auto which = named<Elementary>(name, {"exp", "log", "expm1", "log1p", "normal_tail", "normal_quantile"});
        active_kernel.load()->elementary(which, in.data(), in.size(), out.data());
    });

    bind_descent(m);
    bind_small_fits(m);

    m.def("instruction_sets", [] {
        std::vector<std::string> names;
        for (const auto& entry : supported_kernels()) names.push_back(entry.first);
        return names;
    });
    m.def("use_instruction_set", [](const std::string& name) { active_kernel = supported_kernels().at(name); });
    m.def("set_threads", [](int count) { thread_limit = count; });
    m.def("renew_pool", [] { Pool::shared() = new Pool; });
}
