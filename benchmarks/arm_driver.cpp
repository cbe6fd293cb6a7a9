// Runs every rule and link of the kernel on fixed data, without Python, and prints one line of results for each.
// arm.py builds it for each processor and compares the lines.
#include <cmath>
#include <cstdio>
#include <random>
#include <string>
#include <vector>

#include "pass.hpp"

using namespace rglm;
using Numbers = std::vector<double>;

namespace {

const Kernel& kernel = kernel_baseline;
constexpr Index kRows = 701;  // two whole blocks and a ragged one
constexpr Index kDense = 5, kCoded = 3, kGroups = 40;
alignas(64) double scratch[64 * kSlotLength];

const char* const kRules[] = {"given", "glm", "binary", "count", "truncated", "censored", "inflated", "ordinal", "multinomial"};
const char* const kLinks[] = {"identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt", "1/mu^2", "power", "loglog"};
const char* const kVariances[] = {"constant", "binomial", "mu", "mu^2", "mu^3", "negbin", "power"};

// The standard fixes this generator's output, but not that of its distributions.
Numbers uniform(double low, double high, Index count = kRows) {
    static std::mt19937_64 generator;
    Numbers out(count);
    for (double& x : out) x = low + (high - low) * (double(generator() >> 11) * 0x1p-53);
    return out;
}

Numbers whole(double below) {
    Numbers out = uniform(0, below);
    for (double& x : out) x = std::floor(x);
    return out;
}

template <class T>
std::vector<T> as(const Numbers& x) { return {x.begin(), x.end()}; }

template <class T>
Column column(const std::vector<T>& x, Dtype dtype = Dtype::float64) {
    return {reinterpret_cast<const char*>(x.data()), sizeof(T), dtype};
}

const Numbers zero_one = whole(2), counts = whole(4), shares = uniform(0.05, 0.95), weights = whole(3);
const Numbers wide = uniform(-1, 1), strided = uniform(-1, 1, 2 * kRows), small = uniform(-0.01, 0.01);
const auto narrow = as<float>(uniform(-1, 1));
const auto integers = as<Index>(whole(2));
const auto codes = as<std::int32_t>(uniform(-1.9, kCoded));
const Column columns[kDense] = {{}, column(wide), column(narrow, Dtype::float32), column(integers, Dtype::int64),
                                {column(strided).data, 2 * sizeof(double), Dtype::float64}};

void print(const std::string& name, const Numbers& numbers) {
    std::printf("%s:", name.c_str());
    for (double x : numbers) std::printf(" %.17g", x);
    std::printf("\n");
}

std::string name_of(const RowFunction& f) {
    return std::string(kRules[int(f.rule)]) + " " + kLinks[int(f.link)] + " " + kVariances[int(f.variance)];
}

RowFunction function(Rule rule, Link link, Variance variance = Variance::mu) {
    RowFunction f;
    f.rule = rule, f.link = link, f.variance = variance, f.observed = rule != Rule::glm;
    f.start = variance == Variance::binomial ? Start::binomial : Start::clamped, f.start_shift = 0.1;
    f.link_power = link == Link::identity ? 1 : link == Link::sqrt ? 0.5 : 0.3, f.variance_parameter = 1.5;
    return f;
}

// An intercept that gives means between 0 and 1.
double intercept(Link link) { return link == Link::log ? -1 : link == Link::inverse || link == Link::inverse_square ? 3 : 0.5; }

// Dense columns of each type and a factor, laid out as problem.hpp does it. Further predictors are dense.
struct Model {
    Pass pass;
    Index positions[32], size = 0;
    std::vector<Segment> segments;
    std::vector<Product> products;
    Numbers coefficients = uniform(-0.05, 0.05, 32);

    Model(const RowFunction& f, const Numbers& response, bool weighted = true) {
        for (Index j = 0; j < 32; ++j) positions[j] = j;
        add(kDense);
        segments.push_back({0, kCoded, positions + kDense, nullptr, 0, codes.data()}), pass.width += kCoded;
        if (f.rule == Rule::inflated) add(2), coefficients[kDense + kCoded] = intercept(f.link);
        if (f.estimates_theta) add(1);
        size = kTotals + pass.width;
        for (const Segment& a : segments)
            for (const Segment* b = &a; b != segments.data() + segments.size(); ++b) {
                const bool diagonal = b == &a && !a.columns, swap = a.columns && !b->columns;
                products.push_back({swap ? b : &a, swap ? &a : b, diagonal, size});
                size += diagonal ? a.width : a.width * b->width;
            }
        pass.segments = segments.data(), pass.segment_count = int(segments.size());
        pass.products = products.data(), pass.product_count = int(products.size());
        pass.rows = kRows, pass.function = f, pass.order = 2, pass.offsets[0] = column(small);
        pass.response = column(response), pass.weights = weighted ? column(weights) : Column{};
        coefficients[0] = intercept(f.link), pass.coefficients = coefficients.data();
    }

    void add(Index width) {
        segments.push_back({pass.predictors++, width, positions + pass.width, columns, pass.dense_columns});
        pass.width += width, pass.dense_columns += width;
    }

    void run(const std::string& detail) const {
        Numbers sums(size);
        kernel.accumulate(pass, 0, kRows, scratch, sums.data());
        print(name_of(pass.function) + detail, sums);
    }
};

void run_glm(const RowFunction& f, const Numbers& response, bool weighted, const std::string& detail) {
    Model model(f, response, weighted);
    Pass& pass = model.pass;
    const Numbers covariance = uniform(0, 1e-3, pass.width * pass.width), previous = model.coefficients;
    model.run(detail);
    pass.review = true, model.run(detail + ", review of the start");
    pass.previous = previous.data(), model.coefficients[1] += 0.01, model.run(detail + ", review");
    pass.function.observed = true, pass.covariance = covariance.data(), model.run(detail + ", Newton and Firth");
    pass.review = false, pass.coefficients = pass.previous = pass.covariance = nullptr, model.run(detail + ", start");
}

void run_levels(Rule rule, Link link) {
    Model model(function(rule, link), counts);
    Pass& pass = model.pass;
    const Column offsets[3] = {column(small), {}, {}};
    pass.levels = 4, pass.level_offsets = offsets, pass.part_size = model.size;
    for (int cut = 0; cut < 3; ++cut) model.coefficients[pass.width + cut] = cut - 1;
    Numbers sums(6 * model.size);
    kernel.accumulate_levels(pass, 0, kRows, scratch, sums.data());
    print(name_of(pass.function), sums);
}

void run_groups(RowFunction f, int size, bool weighted) {
    std::vector<Index> order(kRows), starts(kGroups + 1);
    for (Index i = 0; i < kRows; ++i) order[i] = i * 3 % kRows;
    for (Index g = 0; g <= kGroups; ++g) starts[g] = g * kRows / kGroups;
    const Index hint_size = size + size * size;
    const bool binary = f.variance == Variance::binomial;
    const Numbers values = uniform(-1, 1, kRows * size), root = uniform(0, 0.02, size * size), hints(kGroups * hint_size);
    const Numbers fixed = uniform(intercept(f.link) - 0.1, intercept(f.link) + 0.1);
    Numbers work(6 * kRows), out(kRows + kGroups * (1 + 2 * hint_size));
    f.observed = f.link != Link::logit;
    const auto part = [&](int k) { return work.data() + k * kRows; };
    const GroupPass pass{f, binary, size, order.data(), starts.data(), values.data(), (binary ? zero_one : shares).data(),
                         weighted ? weights.data() : nullptr, fixed.data(), root.data(), hints.data(), part(0), part(1),
                         part(2), part(3), part(4), part(f.observed ? 5 : 4), out.data(), out.data() + kRows,
                         out.data() + kRows + kGroups * (1 + hint_size)};
    kernel.laplace_groups(pass, 0, kGroups);
    print("laplace " + name_of(f) + ", " + std::to_string(size) + " effects" + (weighted ? ", weighted" : ""), out);
}

void run_counts() {
    for (Link link : {Link::logit, Link::probit, Link::cloglog, Link::cauchit, Link::log})
        Model(function(Rule::binary, link), zero_one).run("");
    for (Variance variance : {Variance::mu, Variance::negbin}) {
        const auto run = [&](Rule rule, Link link) {
            RowFunction f = function(rule, link, variance);
            f.estimates_theta = variance == Variance::negbin;
            Model(f, counts).run("");
        };
        for (Link link : {Link::log, Link::sqrt, Link::identity}) run(Rule::count, link);
        for (Link link : {Link::logit, Link::probit, Link::cloglog, Link::cauchit, Link::log}) run(Rule::inflated, link);
        run(Rule::truncated, Link::log), run(Rule::censored, Link::log);
    }
}

void run_columns() {
    Model model(function(Rule::given, Link::identity), wide);
    model.run("");
    Numbers out(kRows);
    kernel.per_row(model.pass, 0, kRows, scratch, out.data()), print("per_row", out);
    Extent extent{INFINITY, -INFINITY, 0};
    kernel.extend(column(wide), 0, kRows, scratch, extent), print("extent", {extent.lowest, extent.highest, extent.fraction});
    const Numbers holed = {1, NAN, 2};
    print("finite", {double(kernel.finite(column(wide), 0, kRows, scratch)), double(kernel.finite(column(holed), 0, 3, scratch))});
    const auto run = [&](const std::string& name, Elementary which, double low, double high) {
        kernel.elementary(which, uniform(low, high).data(), kRows, out.data()), print("elementary " + name, out);
    };
    run("exp", Elementary::exp, -700, 700), run("log", Elementary::log, 0, 4), run("expm1", Elementary::expm1, -3, 0);
    run("log1p", Elementary::log1p, -1, 3), run("normal_tail", Elementary::normal_tail, 0, 37);
    run("normal_quantile", Elementary::normal_quantile, 0, 0.3);
}

}  // namespace

int main() {
    for (int link = 0; link <= int(Link::power); ++link)
        for (int variance = 0; variance <= int(Variance::power); ++variance) {
            const RowFunction f = function(Rule::glm, Link(link), Variance(variance));
            for (bool weighted : {false, true}) {
                const std::string detail = weighted ? ", weighted" : "";
                run_glm(f, shares, weighted, detail);
                if (f.variance == Variance::binomial) run_glm(f, zero_one, weighted, detail + ", binary");
                run_groups(f, 1 + (link + variance) % 4, weighted);
            }
        }
    for (Link link : {Link::logit, Link::probit, Link::cloglog, Link::cauchit, Link::loglog}) run_levels(Rule::ordinal, link);
    run_levels(Rule::multinomial, Link::logit);
    run_counts();
    run_columns();
}
