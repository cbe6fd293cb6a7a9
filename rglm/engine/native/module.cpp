// The Python face of the pass: it checks and holds the arrays, and adds the stripes' sums in order.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <limits>

#include "runner.hpp"

namespace nb = nanobind;
using namespace nb::literals;

namespace rglm {
namespace {

using AnyColumn = nb::ndarray<nb::ro, nb::ndim<1>, nb::device::cpu>;
using MaybeColumn = std::optional<AnyColumn>;
template <class T>
using Flat = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
using MaybeDoubles = std::optional<Flat<double>>;
using Output = nb::ndarray<double, nb::c_contig, nb::device::cpu>;
// Position of the first column, width, indices, values, row starts.
using SparseBlock = std::tuple<Index, Index, Flat<std::int32_t>, MaybeDoubles, std::optional<Flat<Index>>>;

void require(bool condition, const char* message) {
    if (!condition) throw nb::value_error(message);
}

Column view(const MaybeColumn& array, Index rows) {
    if (!array) return {};
    require(Index(array->size()) == rows, "a column has the wrong length");
    const auto is = [&](nb::dlpack::dtype dtype) { return array->dtype() == dtype; };
    require(is(nb::dtype<double>()) || is(nb::dtype<float>()) || is(nb::dtype<Index>()), "a column has the wrong dtype");
    return {static_cast<const char*>(array->data()), std::ptrdiff_t(array->stride(0)) * std::ptrdiff_t(array->itemsize()),
            is(nb::dtype<double>()) ? Dtype::float64 : is(nb::dtype<float>()) ? Dtype::float32 : Dtype::int64};
}

const double* doubles(const MaybeDoubles& array, Index size) {
    require(!array || Index(array->size()) == size, "an array has the wrong size");
    return array ? array->data() : nullptr;
}

// The columns of one linear predictor.
struct Design {
    Index rows, width;
    std::vector<MaybeColumn> dense;
    std::vector<Index> positions;
    std::vector<SparseBlock> sparse;
    std::vector<Column> columns;

    Design(Index rows, std::vector<MaybeColumn> dense_columns, std::vector<Index> dense_positions,
           std::vector<SparseBlock> blocks)
        : rows(rows), width(dense_columns.size()), dense(std::move(dense_columns)),
          positions(std::move(dense_positions)), sparse(std::move(blocks)) {
        require(positions.size() == dense.size(), "each dense column needs a position");
        for (const auto& array : dense) columns.push_back(view(array, rows));
        for (const auto& [first, block_width, indices, values, starts] : sparse) {
            require(starts ? Index(starts->size()) == rows + 1 && values : Index(indices.size()) == rows,
                    "a sparse block has the wrong length");
            doubles(values, indices.size());
            width += block_width;
        }
    }
};

// Designs with their response, laid out once for any number of passes.
class Problem {
public:
    Problem(const std::vector<const Design*>& designs, std::vector<MaybeColumn> offsets, MaybeColumn response,
            MaybeColumn weights, MaybeColumn trials)
        : held_(std::move(offsets)) {
        require(!designs.empty() && designs.size() <= kMaxPredictors && held_.size() == designs.size(),
                "a pass takes one to three designs, each with its offset");
        shape_.rows = designs[0]->rows;
        Index total_width = 0;
        for (const Design* design : designs) total_width += design->width;
        positions_.reserve(total_width);  // segments point into it
        for (const Design* design : designs) add(*design);
        shape_.response = view(response, shape_.rows);
        shape_.weights = view(weights, shape_.rows);
        shape_.trials = view(trials, shape_.rows);
        held_.insert(held_.end(), {response, weights, trials});
        streams_.insert(streams_.end(), {shape_.response, shape_.weights});
        const auto scattered = [](const Column& column) { return column.stride != 8 && column.stride != 4; };
        streams_.erase(std::remove_if(streams_.begin(), streams_.end(), scattered), streams_.end());
        shape_.streams = streams_.data(), shape_.stream_count = streams_.size();

        size_ = kTotals + shape_.width;
        for (const Segment& a : segments_)
            for (const Segment* b = &a; b != segments_.data() + segments_.size(); ++b) {
                const bool diagonal = b == &a && !a.columns && !a.starts, swap = a.columns && !b->columns;
                products_.push_back({swap ? b : &a, swap ? &a : b, diagonal, size_});
                size_ += diagonal ? a.width : a.width * b->width;
            }
        shape_.segments = segments_.data(), shape_.segment_count = int(segments_.size());
        shape_.products = products_.data(), shape_.product_count = int(products_.size());
    }

    // Fills `score` and `information` (which must come zeroed) where given, and returns the totals.
    std::tuple<double, double, double, double, double, double> accumulate(
        const RowFunction& function, const MaybeDoubles& coefficients, std::optional<Output> score,
        std::optional<Output> information, bool review, const MaybeDoubles& previous, const MaybeDoubles& covariance) const {
        Pass pass = prepare(coefficients, covariance);
        pass.function = function, pass.review = review, pass.previous = doubles(previous, pass.width);
        pass.order = information ? 2 : score ? 1 : 0;
        require(pass.coefficients || function.rule <= Rule::glm, "this row function needs coefficients");
        require(!score || Index(score->size()) == pass.width, "the score has the wrong size");
        require(!information || Index(information->size()) == pass.width * pass.width, "the information has the wrong size");

        // Rounded up past a cache line, so that two threads never write to the same one.
        const Index used = information ? size_ : kTotals + pass.width, size = used + 16;
        const Stripes stripes(pass.rows, size_, cost_per_row());
        std::vector<double> sums(stripes.count * size);
        for (Index s = 0; s < stripes.count; ++s)
            std::fill(&sums[s * size + kDrift], &sums[s * size + kTotals], -std::numeric_limits<double>::infinity());
        const Kernel* kernel = active_kernel;
        run_stripes(stripes, pass.dense_columns, cost_per_row(), [&](Index s, Index begin, Index end, double* scratch) {
            kernel->accumulate(pass, begin, end, scratch, &sums[s * size]);
        });
        for (Index s = 1; s < stripes.count; ++s)
            for (Index i = 0; i < used; ++i) {
                const double next = sums[s * size + i];
                sums[i] = i >= kDrift && i < kTotals ? std::max(sums[i], next) : sums[i] + next;
            }
        if (score) std::copy_n(sums.data() + kTotals, pass.width, score->data());
        if (information) scatter(sums.data(), information->data());
        return {sums[kValue], -sums[kMinusLightest], sums[kPearson], sums[kDrift], -sums[kMinusLowestMean], sums[kHighestMean]};
    }

    void per_row(const MaybeDoubles& coefficients, const MaybeDoubles& covariance, Output out) const {
        const Pass pass = prepare(coefficients, covariance);
        require(Index(out.size()) == pass.rows && (coefficients || covariance), "per_row needs its input and output");
        const Kernel* kernel = active_kernel;
        run_stripes(Stripes(pass.rows), pass.dense_columns, covariance ? cost_per_row() : pass.dense_columns + 1,
                    [&](Index, Index begin, Index end, double* scratch) { kernel->per_row(pass, begin, end, scratch, out.data()); });
    }

private:
    void add(const Design& design) {
        require(design.rows == shape_.rows, "the designs differ in length");
        const int predictor = shape_.predictors++;
        shape_.offsets[predictor] = view(held_[predictor], shape_.rows);
        streams_.push_back(shape_.offsets[predictor]);
        streams_.insert(streams_.end(), design.columns.begin(), design.columns.end());
        const auto open = [&](Index width) -> Segment& {
            return segments_.emplace_back(Segment{predictor, width, positions_.data() + positions_.size()});
        };
        if (!design.columns.empty()) {
            Segment& segment = open(design.columns.size());
            segment.columns = design.columns.data(), segment.slot = shape_.dense_columns;
            shape_.dense_columns += segment.width;
            for (Index position : design.positions) positions_.push_back(shape_.width + position);
        }
        for (const auto& [first, width, indices, values, starts] : design.sparse) {
            if (width == 0) continue;
            Segment& segment = open(width);
            segment.indices = indices.data();
            segment.values = values ? values->data() : nullptr;
            segment.starts = starts ? starts->data() : nullptr;
            for (Index j = 0; j < width; ++j) positions_.push_back(shape_.width + first + j);
        }
        shape_.width += design.width;
    }

    Pass prepare(const MaybeDoubles& coefficients, const MaybeDoubles& covariance) const {
        Pass pass = shape_;
        pass.coefficients = doubles(coefficients, pass.width);
        pass.covariance = doubles(covariance, pass.width * pass.width);
        return pass;
    }

    // Roughly, in multiplications.
    Index cost_per_row() const { return 100 + shape_.dense_columns * shape_.dense_columns / 2 + 20 * products_.size(); }

    void scatter(const double* sums, double* information) const {
        for (const auto& [left, right, diagonal, offset] : products_)
            for (Index j = 0; j < left->width; ++j)
                for (Index k = left == right ? j : 0; k < (diagonal ? j + 1 : right->width); ++k) {
                    const Index row = left->position[j], column = right->position[k];
                    information[row * shape_.width + column] = information[column * shape_.width + row] =
                        sums[offset + (diagonal ? j : j * right->width + k)];
                }
    }

    Pass shape_;
    Index size_ = 0;
    std::vector<MaybeColumn> held_;
    std::vector<Index> positions_;
    std::vector<Column> streams_;
    std::vector<Segment> segments_;
    std::vector<Product> products_;
};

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
    return {named<Rule>(rule, {"given", "glm", "binary", "count", "truncated", "censored", "inflated"}),
            named<Link>(link, {"identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt", "1/mu^2", "power"}),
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
        .def("per_row", &Problem::per_row, "coefficients"_a.none(), "covariance"_a.none(), "out"_a.noconvert());
    m.def("all_finite", all_finite);
    m.def("extent", extent);
    m.def("elementary", [](const std::string& name, Flat<double> in, Output out) {
        require(in.size() == out.size(), "the output has the wrong size");
        active_kernel.load()->elementary(named<Elementary>(name, {"exp", "log", "expm1", "log1p"}), in.data(), in.size(), out.data());
    });

    bind_descent(m);

    m.def("instruction_sets", [] {
        std::vector<std::string> names;
        for (const auto& entry : supported_kernels()) names.push_back(entry.first);
        return names;
    });
    m.def("use_instruction_set", [](const std::string& name) { active_kernel = supported_kernels().at(name); });
    m.def("set_threads", [](int count) { thread_limit = count; });
    m.def("renew_pool", [] { Pool::shared() = new Pool; });
}
