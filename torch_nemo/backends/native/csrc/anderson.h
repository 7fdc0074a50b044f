// The safeguarded Anderson acceleration of solvers/anderson.py, with each lane on its own.
#pragma once

#include "block.h"

enum { MEMORY = 4 };

// What is remembered of one vector of one unit.
typedef struct {
    vec start, end, step; // of this cycle; of the last kept one; and its step, divided by the scale
    vec end_changes[MEMORY], step_changes[MEMORY];
} Past;

// The same for one vector of samples.
typedef struct {
    vec inverse_scale, length, envelope;
    vec gram[MEMORY][MEMORY], target[MEMORY];
    bits trusted, valid[MEMORY];
} Mixer;

typedef struct {
    const Acceleration *rule;
    Mixer mixers[VECTORS];
    Past *past; // [vector][block]
    int64_t blocks, cycles;
    int64_t idle_cycles; // how many in a row have had no sample worth extrapolating
} Anderson;

// `scale` is about the size of a step. Steps are divided by it, lest their squares underflow.
static bool anderson_start(Team *team, Anderson *self, const Acceleration *rule, const Block *x,
                           int64_t blocks, const Block *scale) {
    size_t bytes = (size_t)blocks * VECTORS * sizeof(Past);
    *self = (Anderson){.rule = rule, .past = team_allocate(team, bytes), .blocks = blocks};
    if (!self->past)
        return false;
    memset(self->past, 0, bytes);
    for (int v = 0; v < VECTORS; v++) {
        self->mixers[v].inverse_scale = 1 / larger(scale->v[v], splat(FLT_MIN));
        self->mixers[v].envelope = splat(INFINITY);
        self->mixers[v].trusted = ~self->mixers[v].trusted;
        for (int64_t b = 0; b < blocks; b++)
            self->past[v * blocks + b].start = x[b].v[v];
    }
    return true;
}

static void review_vector(Anderson *self, Block *x, int v) {
    Mixer *mixer = &self->mixers[v];
    Past *past = self->past + v * self->blocks;
    vec length = splat(0), scale = mixer->inverse_scale;
    for (int64_t b = 0; b < self->blocks; b++) {
        vec step = (x[b].v[v] - past[b].start) * scale;
        length += step * step;
    }
    // Lengths are squared here, and so are the envelope's factors.
    const real slack = (real)(self->rule->slack * self->rule->slack);
    const real decay = (real)(self->rule->decay * self->rule->decay);
    bits kept = WHERE(length <= mixer->envelope) | mixer->trusted;
    vec shrunk = pick(mixer->trusted, mixer->envelope, mixer->envelope * decay);
    mixer->envelope = pick(kept, smaller(length * slack, shrunk), mixer->envelope);
    mixer->length = length;

    int slot = (int)(self->cycles % MEMORY);
    vec gram[MEMORY] = {0}, target[MEMORY] = {0};
    for (int64_t b = 0; b < self->blocks; b++) {
        Past *unit = &past[b];
        vec end = pick(kept, x[b].v[v], unit->end),
            step = pick(kept, (end - unit->start) * scale, unit->step);
        vec step_change = step - unit->step;
        unit->end_changes[slot] = end - unit->end;
        unit->step_changes[slot] = step_change;
        x[b].v[v] = unit->end = end;
        unit->step = step;
        for (int k = 0; k < MEMORY; k++) {
            gram[k] += unit->step_changes[k] * step_change;
            target[k] += unit->step_changes[k] * step;
        }
    }
    // A sample that was set back loses its history, so its next cycle is a plain one.
    for (int k = 0; k < MEMORY; k++) {
        mixer->gram[slot][k] = mixer->gram[k][slot] = gram[k];
        mixer->target[k] = target[k];
        mixer->valid[k] = k == slot && self->cycles > 0 ? kept : mixer->valid[k] & kept;
    }
    if (self->cycles > 0)
        mixer->trusted = ~kept;
}

// Ends a cycle: adds it to the history, and undoes it for the samples where it did harm.
static void anderson_review(Anderson *self, Block *x) {
    for (int v = 0; v < VECTORS; v++)
        review_vector(self, x, v);
    self->cycles++;
}

// The mix whose step is least, by Gauss-Jordan elimination. A ridge keeps a singular history harmless.
static void least_squares(const Mixer *mixer, vec mix[MEMORY]) {
    const real ridge = 16 * REAL_EPSILON;
    vec gram[MEMORY][MEMORY], zero = splat(0);
    for (int i = 0; i < MEMORY; i++) {
        for (int k = 0; k < MEMORY; k++)
            gram[i][k] = pick(mixer->valid[i] & mixer->valid[k], mixer->gram[i][k], zero);
        gram[i][i] =
            pick(mixer->valid[i], gram[i][i] * (1 + ridge) + ridge * ridge * mixer->length, splat(1));
        mix[i] = pick(mixer->valid[i], mixer->target[i], zero);
    }
    for (int pivot = 0; pivot < MEMORY; pivot++)
        for (int i = 0; i < MEMORY; i++)
            if (i != pivot) {
                vec factor = gram[i][pivot] / gram[pivot][pivot];
                for (int k = pivot; k < MEMORY; k++)
                    gram[i][k] -= factor * gram[pivot][k];
                mix[i] -= factor * mix[pivot];
            }
    for (int i = 0; i < MEMORY; i++) {
        vec share = mix[i] / gram[i][i];
        mix[i] = pick(WHERE(share * 0 == 0), share, zero);
    }
}

static bits worthwhile(const Acceleration *rule, const Mixer *mixer, const vec mix[MEMORY]) {
    vec leap = splat(0), gain = splat(0);
    for (int k = 0; k < MEMORY; k++)
        leap -= mix[k], gain += pick(mixer->valid[k], mix[k] * mixer->target[k], splat(0));
    return (WHERE(leap > (real)rule->least_leap) & WHERE(gain > (real)rule->least_gain * mixer->length)) |
           WHERE(gain > (real)rule->decisive_gain * mixer->length);
}

// Starts a cycle. Only the samples that are not zero in `busy` are moved, and only where that is worthwhile.
static void anderson_extrapolate(Anderson *self, Block *x, const Block *busy) {
    Block moved;
    for (int v = 0; v < VECTORS; v++) {
        Mixer *mixer = &self->mixers[v];
        vec mix[MEMORY];
        least_squares(mixer, mix);
        bits wanted = worthwhile(self->rule, mixer, mix) & WHERE(busy->v[v] != 0);
        mixer->trusted |= ~wanted;
        moved.v[v] = pick(wanted, splat(1), splat(0));
        for (int64_t b = 0; b < self->blocks; b++) {
            Past *unit = &self->past[v * self->blocks + b];
            vec move = splat(0);
            for (int k = 0; k < MEMORY; k++)
                move += mix[k] * unit->end_changes[k];
            x[b].v[v] = unit->start = pick(wanted, x[b].v[v] - move, x[b].v[v]);
        }
    }
    self->idle_cycles++;
    for (int lane = 0; lane < LANES; lane++)
        if (moved.lane[lane] != 0)
            self->idle_cycles = 0;
}
