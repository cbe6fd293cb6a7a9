// Checks and holds the arrays of a pass, and adds the stripes' sums in order.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <limits>

#include "runner.hpp"

namespace nb = nanobind;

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

void require_sizes(const std::optional<Output>& score, const std::optional<Output>& information, Index width) {
    require(!score || Index(score->size()) == width, "the score has the wrong size");
    require(!information || Index(information->size()) == width * width, "the information has the wrong size");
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
    using Totals = std::tuple<double, double, double, double, double, double>;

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

    Index width() const { return shape_.width; }

    // Fills `score` and `information` (which must come zeroed) where given, and returns the totals.
    Totals accumulate(
        const RowFunction& function, const MaybeDoubles& coefficients, std::optional<Output> score,
        std::optional<Output> information, bool review, const MaybeDoubles& previous, const MaybeDoubles& covariance) const {
        require_sizes(score, information, width());
        return sum(function, doubles(coefficients, width()), score ? score->data() : nullptr,
                   information ? information->data() : nullptr, review, doubles(previous, width()),
                   doubles(covariance, width() * width()));
    }

    // The same on arrays whose sizes have been checked.
    Totals sum(const RowFunction& function, const double* coefficients, double* score, double* information, bool review,
               const double* previous, const double* covariance) const {
        Pass pass = shape_;
        pass.function = function, pass.coefficients = coefficients, pass.covariance = covariance;
        pass.review = review, pass.previous = previous;
        pass.order = information ? 2 : score ? 1 : 0;
        require(pass.coefficients || function.rule <= Rule::glm, "this row function needs coefficients");
        require(function.rule < Rule::ordinal, "this row function needs accumulate_levels");

        const std::vector<double> sums = summed(pass);
        if (score) std::copy_n(sums.data() + kTotals, pass.width, score);
        if (information) scatter(sums.data(), information, pass.width);
        return totals(sums);
    }

    // The same where the columns from `first` on are the indicators of one factor. `diagonal` gets their block of the
    // information, and `strip` (which must come zeroed) gets every row of the other columns.
    Totals accumulate_bordered(const RowFunction& function, const MaybeDoubles& coefficients, Output score, Index first,
                               Output diagonal, Output strip, bool review, const MaybeDoubles& previous) const {
        Pass pass = prepare(coefficients, std::nullopt);
        pass.function = function, pass.review = review, pass.previous = doubles(previous, pass.width), pass.order = 2;
        require(pass.coefficients || function.rule <= Rule::glm, "this row function needs coefficients");
        require(function.rule < Rule::ordinal, "this row function needs accumulate_levels");
        const Index levels = diagonal.size(), others = pass.width - levels;
        const auto own = std::find_if(products_.begin(), products_.end(), [&](const Product& product) {
            return product.diagonal && product.left->position[0] == first && product.left->width == levels;
        });
        require(own != products_.end(), "these columns are not those of one factor");
        require(Index(score.size()) == pass.width && Index(strip.size()) == pass.width * others, "an output has the wrong size");

        const std::vector<double> sums = summed(pass);
        std::copy_n(sums.data() + kTotals, pass.width, score.data());
        const auto set = [&](Index row, Index column, double sum) {
            if (column < first || column >= first + levels)
                strip.data()[row * others + (column < first ? column : column - levels)] = sum;
            else if (row == column)
                diagonal.data()[row - first] = sum;
        };
        for_each_sum(sums.data(), [&](Index row, Index column, double sum) { set(row, column, sum), set(column, row, sum); });
        return totals(sums);
    }

    // The same for the rules with levels, which take an offset for each cut point or each level's predictor. The
    // coefficients are those of the design and then the cut points, or those of the design for each level in turn.
    double accumulate_levels(const RowFunction& function, const std::vector<MaybeColumn>& offsets, Flat<double> coefficients,
                             std::optional<Output> score, std::optional<Output> information) const {
        require(function.rule >= Rule::ordinal && shape_.predictors == 1 && !offsets.empty(),
                "a rule with levels takes one design and two levels or more");
        const bool ordinal = function.rule == Rule::ordinal;
        const Index count = offsets.size(), width = ordinal ? shape_.width + count : shape_.width * count;
        require_sizes(score, information, width);
        std::vector<Column> columns;
        for (const MaybeColumn& offset : offsets) columns.push_back(view(offset, shape_.rows));
        Pass pass = shape_;
        pass.function = function, pass.coefficients = doubles(coefficients, width), pass.order = information ? 2 : score ? 1 : 0;
        pass.levels = int(count + 1), pass.level_offsets = columns.data();
        pass.part_size = information ? size_ : kTotals + pass.width;

        const Index pairs = ordinal ? 1 : count * (count + 1) / 2, cuts = ordinal ? count * (kCutSums + pass.width) : 0;
        const Index used = (ordinal || information ? pairs : count) * pass.part_size + cuts, size = used + 16;
        const Index cost = pairs * cost_per_row() + cuts;
        const Stripes stripes(pass.rows, pairs * size_ + cuts, cost);
        std::vector<double> sums(stripes.count * size);
        const Kernel* kernel = active_kernel;
        run_stripes(stripes, pass.dense_columns + pass.levels + kLevelSlots, cost,
                    [&](Index s, Index begin, Index end, double* scratch) {
                        kernel->accumulate_levels(pass, begin, end, scratch, &sums[s * size]);
                    });
        for (Index s = 1; s < stripes.count; ++s)
            for (Index i = 0; i < used; ++i) sums[i] += sums[s * size + i];
        double *score_out = score ? score->data() : nullptr, *information_out = information ? information->data() : nullptr;
        if (ordinal)
            report_ordinal(pass, sums.data(), score_out, information_out);
        else
            report_multinomial(pass, sums.data(), score_out, information_out);
        return sums[kValue];
    }

    void per_row(const MaybeDoubles& coefficients, const MaybeDoubles& covariance, Output out) const {
        const Pass pass = prepare(coefficients, covariance);
        require(Index(out.size()) == pass.rows && (coefficients || covariance), "per_row needs its input and output");
        const Kernel* kernel = active_kernel;
        run_stripes(Stripes(pass.rows), pass.dense_columns, covariance ? cost_per_row() : pass.dense_columns + 1,
                    [&](Index, Index begin, Index end, double* scratch) { kernel->per_row(pass, begin, end, scratch, out.data()); });
    }

private:
    std::vector<double> summed(const Pass& pass) const {
        // Rounded up past a cache line, so that two threads never write to the same one.
        const Index used = pass.order == 2 ? size_ : kTotals + pass.width, size = used + 16;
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
        return sums;
    }

    static Totals totals(const std::vector<double>& sums) {
        return {sums[kValue], -sums[kMinusLightest], sums[kPearson], sums[kDrift], -sums[kMinusLowestMean], sums[kHighestMean]};
    }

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

    // Calls visit(row, column, sum) for one of each symmetric pair of cells of the information that can be nonzero.
    template <class Visit>
    void for_each_sum(const double* sums, Visit visit) const {
        for (const auto& [left, right, diagonal, offset] : products_)
            for (Index j = 0; j < left->width; ++j)
                for (Index k = left == right ? j : 0; k < (diagonal ? j + 1 : right->width); ++k)
                    visit(left->position[j], right->position[k], sums[offset + (diagonal ? j : j * right->width + k)]);
    }

    void scatter(const double* sums, double* information, Index stride) const {
        for_each_sum(sums, [&](Index row, Index column, double sum) {
            information[row * stride + column] = information[column * stride + row] = sum;
        });
    }

    void report_ordinal(const Pass& pass, const double* sums, double* score, double* information) const {
        const Index width = pass.width + pass.levels - 1;
        if (score) std::copy_n(sums + kTotals, pass.width, score);
        if (information) scatter(sums, information, width);
        const double* own = sums + pass.part_size;
        for (Index cut = pass.width; cut < width; ++cut, own += kCutSums + pass.width) {
            if (score) score[cut] = own[kCutScore];
            if (!information) continue;
            const auto set = [&](Index j, double sum) { information[cut * width + j] = information[j * width + cut] = sum; };
            for (Index j = 0; j < pass.width; ++j) set(j, own[kCutSums + j]);
            if (cut > pass.width) set(cut - 1, own[kWithPrevious]);
            set(cut, own[kWithItself]);
        }
    }

    void report_multinomial(const Pass& pass, const double* sums, double* score, double* information) const {
        const Index count = pass.levels - 1, width = count * pass.width;
        const auto place = [&](const double* part, Index k, Index m) {
            scatter(part, information + (k * width + m) * pass.width, width);
        };
        for (Index k = 0, pair = count; k < count; ++k) {
            if (score) std::copy_n(sums + k * pass.part_size + kTotals, pass.width, score + k * pass.width);
            if (!information) continue;
            place(sums + k * pass.part_size, k, k);
            for (Index m = 0; m < k; ++m, ++pair) place(sums + pair * pass.part_size, k, m), place(sums + pair * pass.part_size, m, k);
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

}  // namespace
}  // namespace rglm
