// The stopping rule of solvers/stopping.py, for the samples of one tile.
#pragma once

#include "sweep.h"

typedef struct {
    double best[LANES];     // each sample's least relative residual so far
    int64_t reached[LANES]; // and the step at which it had it
    Block busy;             // 1 where more steps could help, else 0
} Progress;

static Progress start_progress(const Tile *tile) {
    Progress progress = {0};
    for (int lane = 0; lane < LANES; lane++) {
        progress.best[lane] = INFINITY;
        progress.busy.lane[lane] = lane < tile->samples;
    }
    return progress;
}

static inline double at_least(double value, double floor) {
    return value > floor ? value : floor;
}

// `adjoint_error` of operators/error_bounds.py, from the residual and the size in the weighted sum norm.
static real adjoint_error(const Tile *tile, int64_t sample, double residual, double size) {
    const Rule *rule = &tile->job->rule;
    const Scales *scales = tile->scales;
    const real *slope_error = tile->job->slope_error;
    double hidden = rule->term_rounding * (scales->most_terms + 4) * size;
    if (slope_error)
        hidden += slope_error[sample] * size + slope_error[tile->job->batch + sample] * scales->total_weight;
    double bound = rule->error_factor * (residual + hidden * scales->stiffness) / scales->least_weight;
    return isnan(bound) ? INFINITY : (real)bound;
}

// Writes each sample's status. Returns the largest residual over its limit among the busy samples, or 0.
static double judge(const Tile *tile, const Measurement *m, Progress *progress, int64_t steps) {
    const Solve *job = tile->job;
    const Rule *rule = &job->rule;
    const double most_rounding = rule->rounding * (1 + tile->rows->largest_magnitude);
    double worst = 0;
    for (int lane = 0; lane < tile->samples; lane++) {
        real residual = m->residual.lane[lane] + m->poison.lane[lane];
        double size = at_least(m->size.lane[lane], rule->least_size);
        double own = m->own_residual.lane[lane] / at_least(m->own_size.lane[lane], rule->least_size);
        double relative = at_least(own, residual / size);

        if (relative < progress->best[lane])
            progress->best[lane] = relative, progress->reached[lane] = steps;
        bool old = steps - progress->reached[lane] >= at_least(rule->patience, steps / 5.0);
        bool unimprovable = steps == rule->max_iter && residual <= rule->rounding * size;
        bool rounding =
            m->over_allowance.lane[lane] <= size && own <= at_least(most_rounding, rule->excusable);
        bool settled = (old || unimprovable) && rounding;

        bool finite = isfinite(residual);
        bool converged =
            finite && relative <= (settled ? at_least(rule->excusable, rule->residual) : rule->residual);
        bool stalled = finite && !converged && settled;
        progress->busy.lane[lane] = finite && !converged && !stalled;
        if (progress->busy.lane[lane])
            worst = at_least(worst, relative / rule->residual);
        int64_t sample = tile->first_sample + lane;
        ((real *)job->residual)[sample] = residual;
        ((real *)job->relative)[sample] = finite ? (real)relative : residual;
        if (job->transposed)
            ((real *)job->error_bound)[sample] = adjoint_error(
                tile, sample, m->own_residual.lane[lane] + m->poison.lane[lane], m->own_size.lane[lane]);
        job->converged[sample] = converged, job->stalled[sample] = stalled, job->steps[sample] = steps;
    }
    return worst;
}

// The largest change of a sweep over the tolerance, among the busy samples. It tells when to measure.
static double relative_change(const Tile *tile, const Move *move, const Progress *progress) {
    Block change;
    EACH_VECTOR (v) {
        vec size = larger(move->size.v[v], splat((real)tile->job->rule.least_size));
        change.v[v] = move->change.v[v] / size * progress->busy.v[v];
    }
    double worst = 0;
    for (int lane = 0; lane < LANES; lane++)
        worst = at_least(change.lane[lane], worst);
    return worst / tile->job->rule.residual;
}
