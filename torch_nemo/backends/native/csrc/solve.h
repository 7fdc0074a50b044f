// The solve. Each tile of samples is loaded, swept until it has converged, and stored, all within the cache.
#pragma once

#include "anderson.h"
#include "methods.h"
#include "stopping.h"

enum {
    LONGEST_GAP = 12, // sweeps between two measurements
    CYCLE = 3,        // sweeps of an accelerated cycle; an even number would hide a slow oscillation
};
// Acceleration starts once a sweep shrinks the change by less than this, with more than so many to go.
static const double SLOW_RATE = 0.5, MANY_SWEEPS = 12;

typedef struct {
    const Solve *job;
    const Rows *rows;
    const Unit *units;
    Scales scales;
} Shared;

// Where the tile's first sample has the channels of one site and half, in the job's tensors.
static int64_t position(const Tile *tile, int64_t half, int64_t site) {
    return ((half * tile->job->batch + tile->first_sample) * tile->rows->sites + site) * tile->job->channels;
}

static void load_tile(const Tile *tile, Block *blocks, const real *from) {
    const Rows *rows = tile->rows;
    int64_t channels = tile->job->channels;
    for (int64_t site = 0; site < rows->sites; site++)
        for (int64_t half = 0; half < tile->job->halves; half++)
            load_blocks(blocks + rows->places[site] * rows->units + half * channels,
                        from + position(tile, half, site), channels, tile->samples, rows->sites * channels);
}

static void store_tile(const Tile *tile, const Block *blocks, real *to) {
    const Rows *rows = tile->rows;
    int64_t channels = tile->job->channels;
    for (int64_t site = 0; site < rows->sites; site++)
        for (int64_t half = 0; half < tile->job->halves; half++)
            store_blocks(blocks + rows->places[site] * rows->units + half * channels,
                         to + position(tile, half, site), channels, tile->samples, rows->sites * channels);
}

// Turns infinite inputs into NaN, which no bounded activation can hide.
static void expose_infinities(const Tile *tile) {
    const Rows *rows = tile->rows;
    for (int64_t site = 0; site < rows->sites; site++)
        for (int64_t unit = 0; unit < rows->units; unit++) {
            Block *c = tile->c + rows->places[site] * rows->units + unit;
            EACH_VECTOR (v)
                c->v[v] += c->v[v] * 0;
        }
}

// Takes the finite entries of the warm start. A sample whose solution is zero keeps its start at zero: it
// has no size of its own against which a decaying residual could ever be small.
static void start_warm(const Tile *tile) {
    Measurement at_zero = measure(tile);
    const bits keeps_all = WHERE(splat((real)tile->job->rule.every_step) != 0);
    load_tile(tile, tile->x, tile->job->x0);
    for (int64_t b = 0; b < tile->blocks; b++)
        EACH_VECTOR (v) {
            vec x = tile->x[b].v[v];
            tile->x[b].v[v] =
                pick(WHERE(x * 0 == 0) & (keeps_all | WHERE(at_zero.residual.v[v] != 0)), x, splat(0));
        }
}

// Judges x, which also gives the tile its image. Returns as `judge` does.
static double check(const Tile *tile, Progress *progress, int64_t steps) {
    Measurement measurement = measure(tile);
    return judge(tile, &measurement, progress, steps);
}

// Steps until no sample is busy. A check costs as much as a step, so by default it waits until the changes
// say that it will pass.
static void iterate(Team *team, const Tile *tile) {
    const Solve *job = tile->job;
    const Rule *rule = &job->rule;
    // A guess at the residual over the next step's change.
    double stiffness =
        job->method == SWEEPS ? tile->scales->stiffness : at_least(1, 1 / tile->scales->least_step);
    Progress progress = start_progress(tile);
    bool has_image = job->x0 || rule->check_every;
    if (has_image && check(tile, &progress, 0) == 0 && !rule->every_step)
        return;
    Anderson anderson = {0};
    bool accelerated = false;
    double change = INFINITY;
    int64_t steps = 0, checked = 0, not_before = 3, phase = 0;
    while (!team_stopped(team)) {
        if (accelerated && phase == 0 && anderson.cycles > 0)
            anderson_extrapolate(&anderson, tile->x, &progress.busy);
        Move move = take_step(tile, &progress.busy, steps, has_image);
        bool is_last = ++steps == rule->max_iter;
        phase = accelerated && !is_last ? (phase + 1) % CYCLE : 0;
        if (accelerated && phase == 0)
            anderson_review(&anderson, tile->x);

        double before = change;
        change = phase == 0 ? relative_change(tile, &move, &progress) : change;
        double rate = steps > 1 && change < before ? change / before : 1, next_change = change * rate;
        bool rounding = change * rule->residual <= rule->rounding;
        bool may_pass = (next_change * stiffness <= 1 || rounding) && !rule->every_step;
        bool is_due = rule->check_every ? steps % rule->check_every == 0
                                        : phase == 0 && (may_pass || steps - checked >= LONGEST_GAP);
        has_image = is_due || is_last;
        if (has_image) {
            double worst = check(tile, &progress, checked = steps);
            if (is_last || (worst == 0 && !rule->every_step))
                break;
            stiffness = worst / next_change;
        }
        if (phase != 0 || job->method != SWEEPS)
            continue;
        if (accelerated && anderson.idle_cycles >= job->mixing.most_idle_cycles) {
            team_free(team, anderson.past);
            accelerated = false, not_before = 2 * steps;
        }
        bool slow =
            steps >= not_before && rate > SLOW_RATE && change * stiffness * pow(rate, MANY_SWEEPS) > 1;
        if (slow && !accelerated && !rounding)
            accelerated = anderson_start(team, &anderson, &job->mixing, tile->x, tile->blocks, &move.change);
    }
    if (accelerated)
        team_free(team, anderson.past);
}

// A sample that is not finite somewhere comes back as NaN everywhere.
static void spoil_failures(const Tile *tile) {
    for (int lane = 0; lane < tile->samples; lane++)
        if (!isfinite(((const real *)tile->job->residual)[tile->first_sample + lane]))
            for (int64_t b = 0; b < tile->blocks; b++)
                tile->x[b].lane[lane] = NAN;
}

static void solve_tile(Team *team, const void *argument, int64_t index) {
    const Shared *shared = argument;
    const Solve *job = shared->job;
    int64_t blocks = shared->rows->padded_sites * shared->rows->units;
    bool needs_image = job->image || job->method != SWEEPS, reflects = job->method == PEACEMAN_RACHFORD;
    int64_t states = 2 + !!job->slopes + needs_image + 2 * reflects;
    Block *memory = team_allocate(team, (size_t)(states * blocks) * sizeof(Block));
    if (!memory)
        return;
    Tile tile = {
        .job = job,
        .rows = shared->rows,
        .units = shared->units,
        .scales = &shared->scales,
        .first_sample = index * LANES,
        .samples = at_most(LANES, job->batch - index * LANES),
        .blocks = blocks,
        .x = memory,
        .c = memory + blocks,
        .slopes = job->slopes ? memory + 2 * blocks : NULL,
        .image = needs_image ? memory + (2 + !!job->slopes) * blocks : NULL,
        .scaled = reflects ? memory + (states - 2) * blocks : NULL,
        .y = reflects ? memory + (states - 1) * blocks : NULL,
    };
    memset(tile.x, 0, (size_t)blocks * sizeof(Block));
    load_tile(&tile, tile.c, job->c);
    expose_infinities(&tile);
    if (job->slopes)
        load_tile(&tile, tile.slopes, job->slopes);
    if (job->x0)
        start_warm(&tile);
    else if (job->method == SWEEPS && !job->rule.check_every) // Counted steps have no free one before them.
        step_from_zero(&tile);
    iterate(team, &tile);
    if (!team->stopped) {
        spoil_failures(&tile);
        store_tile(&tile, tile.x, job->x);
        if (job->image)
            store_tile(&tile, tile.image, job->image);
    }
    team_free(team, memory);
}

static void solve(Team *team, const Solve *job, const Rows *rows) {
    Unit *units = team_allocate(team, (size_t)rows->units * sizeof(Unit));
    if (!units)
        return;
    Shared shared = {job, rows, units, {.stiffness = 1, .least_step = INFINITY, .least_weight = INFINITY}};
    bool is_forward_step =
        job->method == FORWARD_STEP || (job->method == SWEEPS && is_smooth(job->activation.kind));
    for (int64_t unit = 0; unit < rows->units; unit++) {
        double d = ((const real *)rows->diagonal)[unit], magnitude = ((const real *)rows->magnitude)[unit];
        real eta =
            job->eta ? ((const real *)job->eta)[unit < job->channels ? unit : unit - job->channels] : 1;
        units[unit] = (Unit){
            .step =
                job->given_step > 0 ? (real)job->given_step : unit_step(&job->activation, d, is_forward_step),
            .weight = job->transposed ? eta : 1 / eta,
            .allowance = (real)(1 / at_least(job->rule.residual, job->rule.rounding * (1 + magnitude))),
        };
        Scales *scales = &shared.scales;
        scales->stiffness = at_least(1 - d, scales->stiffness);
        scales->least_step = fmin(units[unit].step, scales->least_step);
        scales->least_weight =
            units[unit].weight < scales->least_weight ? units[unit].weight : scales->least_weight;
        scales->total_weight += (double)units[unit].weight * (double)rows->sites;
        scales->most_terms =
            at_least((double)(rows->starts[unit + 1] - rows->starts[unit]), scales->most_terms);
    }
    for (int64_t unit = 0; job->uniform && unit < rows->units; unit++)
        units[unit].step = (real)shared.scales.least_step;
    int64_t entries = job->inverse ? rows->units * rows->units : rows->starts[rows->units];
    double sweep_cost = (double)(entries + 4 * rows->units) * (double)(rows->sites * job->batch);
    team_run(team, solve_tile, &shared, pieces(job->batch, LANES), sweep_cost);
    team_free(team, units);
}
