// The stopping rule of solvers/stopping.py, for the samples of one tile.
#pragma once

#include "sweep.h"

typedef struct {
    real best[LANES];       // each sample's least residual so far
    int64_t reached[LANES]; // and the step at which it had it
    bool settled[LANES];    // whether it has stalled at the level of rounding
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

// Writes each sample's status. Returns the largest residual over its limit among the busy samples, or 0.
static double judge(const Tile *tile, const Measurement *m, Progress *progress, int64_t steps) {
    const Solve *job = tile->job;
    const Rule *rule = &job->rule;
    double worst = 0;
    for (int lane = 0; lane < tile->samples; lane++) {
        real residual = m->residual.lane[lane] + m->poison.lane[lane];
        double size = at_least(m->size.lane[lane], rule->floor);
        double weighted =
            m->weighted_residual.lane[lane] / at_least(m->weighted_size.lane[lane], rule->floor);
        double excess = at_least(residual / size, weighted) / rule->tol;

        if (residual < progress->best[lane])
            progress->best[lane] = residual, progress->reached[lane] = steps;
        bool old = steps - progress->reached[lane] >= at_least(rule->patience, steps / 5.0);
        bool unimprovable = steps == rule->max_iter && residual <= rule->rounding * size;
        bool rounded = m->over_allowance.lane[lane] <= size, close = residual <= rule->excusable * size;
        bool settled = progress->settled[lane] |= (old || unimprovable) && rounded;

        bool finite = isfinite(residual),
             converged = finite && (excess <= 1 || (settled && rounded && close));
        bool stalled = finite && !converged && settled && !close;
        progress->busy.lane[lane] = finite && !converged && !stalled;
        if (progress->busy.lane[lane])
            worst = at_least(worst, excess);
        int64_t sample = tile->first_sample + lane;
        ((real *)job->residual)[sample] = residual;
        ((real *)job->relative)[sample] = isfinite(residual) ? (real)(excess * rule->tol) : residual;
        job->converged[sample] = converged, job->stalled[sample] = stalled, job->steps[sample] = steps;
    }
    return worst;
}

// The largest change of a sweep over the tolerance, among the busy samples. It tells when to measure.
static double relative_change(const Tile *tile, const Move *move, const Progress *progress) {
    Block change;
    EACH_VECTOR (v) {
        vec size = larger(move->size.v[v], splat((real)tile->job->rule.floor));
        change.v[v] = move->change.v[v] / size * progress->busy.v[v];
    }
    double worst = 0;
    for (int lane = 0; lane < LANES; lane++)
        worst = at_least(change.lane[lane], worst);
    return worst / tile->job->rule.tol;
}
