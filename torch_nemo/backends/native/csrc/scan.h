// A recurrent layer's steps through time, and the steps of their gradient back. Units lie along the lanes, so
// any batch size fills them. An item is a group of sequences, which share each load of the matrix.
#pragma once

#include "activation.h"

enum { GROUP = 8, STEPS_BETWEEN_POLLS = 64 };

// A job with its matrix as [block][input], where a block is a vector of outputs. It is A, or in the gradient
// its transpose.
typedef struct {
    const Recurrence *job;
    const vec *matrix;
    int64_t blocks;
} Packed;

// The working vectors of one group, each as [sequence][block].
typedef struct {
    int64_t first, count;
    vec *x, *y;        // the two halves of the state, or of the gradient in it
    vec *sent, *mixed; // what goes into the matrix in the gradient, and what comes out of it
    vec *sums;         // [3] of those: the gradients in the coefficients of even steps
} Group;

// The last block of a row may be cut short: `left` values remain from `from` on.
INLINE vec load_up_to(const real *from, int64_t left) {
    if (left >= WIDTH)
        return load(from);
    vec a = splat(0);
    memcpy(&a, from, (size_t)left * sizeof(real));
    return a;
}

INLINE void store_up_to(real *to, vec a, int64_t left) {
    if (left >= WIDTH)
        store(to, a);
    else
        memcpy(to, &a, (size_t)left * sizeof(real));
}

// Some blocks of the products of some sequences. The counts are constants, so the sums stay in registers.
INLINE void product_tile(const Packed *packed, const vec *in, vec *out, int64_t block, int sequences,
                         int blocks) {
    const int64_t n = packed->job->n, stride = packed->blocks;
    const vec *matrix = packed->matrix + block * n;
    vec sums[4][8];
    for (int s = 0; s < sequences; s++)
        for (int k = 0; k < blocks; k++)
            sums[s][k] = splat(0);
    for (int64_t j = 0; j < n; j++)
#pragma GCC unroll 4
        for (int s = 0; s < sequences; s++) {
            vec value = splat(((const real *)(in + s * stride))[j]);
#pragma GCC unroll 8
            for (int k = 0; k < blocks; k++)
                sums[s][k] += value * matrix[k * n + j];
        }
    for (int s = 0; s < sequences; s++)
        for (int k = 0; k < blocks; k++)
            out[s * stride + block + k] = sums[s][k];
}

static void multiply_group(const Packed *packed, const vec *in, vec *out, int64_t count) {
    const int64_t blocks = packed->blocks;
    int64_t s = 0, k;
    for (; s + 4 <= count; s += 4) {
        for (k = 0; k + 2 <= blocks; k += 2)
            product_tile(packed, in + s * blocks, out + s * blocks, k, 4, 2);
        if (k < blocks)
            product_tile(packed, in + s * blocks, out + s * blocks, k, 4, 1);
    }
    for (; s < count; s++) {
        for (k = 0; k + 8 <= blocks; k += 8)
            product_tile(packed, in + s * blocks, out + s * blocks, k, 1, 8);
        for (; k + 4 <= blocks; k += 4)
            product_tile(packed, in + s * blocks, out + s * blocks, k, 1, 4);
        for (; k < blocks; k++)
            product_tile(packed, in + s * blocks, out + s * blocks, k, 1, 1);
    }
}

// Where the coefficients of a `row` start. A row is one sequence at one time.
INLINE int64_t coefficients_at(const Recurrence *job, int64_t row) {
    return job->uneven ? row * (job->oscillate ? 3 : 1) * job->n : 0;
}

INLINE void step_forward(Kind kind, const Packed *packed, const Group *group, int64_t time) {
    const Recurrence job = *packed->job;
    const int64_t n = job.n;
    const real first = (real)job.activation.first, second = (real)job.activation.second;
    for (int64_t s = 0, k = 0; s < group->count; s++) {
        const int64_t row = time * job.batch + group->first + s;
        const real *coefficients = (const real *)job.coefficients + coefficients_at(&job, row);
        real *activations = (real *)job.activations + row * n,
             *state = (real *)job.states + row * (n << job.oscillate);
        for (int64_t i = 0; i < n; i += WIDTH, k++) {
            vec c = load_up_to(activations + i, n - i), gain = load_up_to(coefficients + i, n - i),
                x = group->x[k];
            // c - c is NaN for an infinite input, which a bounded activation would hide.
            vec value = activate(kind, first, second, group->mixed[k] + (c + (c - c)), c);
            store_up_to(activations + i, value, n - i);
            if (job.oscillate) {
                vec shrink = load_up_to(coefficients + n + i, n - i), y = group->y[k];
                vec turn = load_up_to(coefficients + 2 * n + i, n - i);
                store_up_to(state + n + i, group->y[k] = y + (shrink * y + turn * x), n - i);
                x += shrink * x - turn * y + gain * value;
            } else {
                x += gain * (value - x);
            }
            store_up_to(state + i, group->x[k] = x, n - i);
        }
    }
}

// Takes the gradient in the state after `time` to that in the state before. The part that passes through A
// is left in `sent`, and the next call finds it in `mixed`.
INLINE void step_back(Kind kind, const Packed *packed, const Group *group, int64_t time) {
    const Recurrence job = *packed->job;
    const int64_t n = job.n, size = n << job.oscillate, vectors = group->count * packed->blocks;
    const real first = (real)job.activation.first, second = (real)job.activation.second;
    for (int64_t s = 0, k = 0; s < group->count; s++) {
        const int64_t row = time * job.batch + group->first + s, place = coefficients_at(&job, row);
        const real *coefficients = (const real *)job.coefficients + place;
        const real *incoming = (const real *)job.states_gradient + row * size;
        const real *before =
            time ? (const real *)job.states + (row - job.batch) * size : (const real *)job.start + row * size;
        for (int64_t i = 0; i < n; i += WIDTH, k++) {
            vec value = load_up_to((const real *)job.activations + row * n + i, n - i);
            vec gain = load_up_to(coefficients + i, n - i), x = load_up_to(before + i, n - i), found[3] = {0};
            vec in_x = group->x[k] + load_up_to(incoming + i, n - i) + group->mixed[k];
            group->sent[k] = in_x * (gain * slope_at_value(kind, first, second, value));
            store_up_to((real *)job.c_gradient + row * n + i, group->sent[k], n - i);
            if (job.oscillate) {
                vec shrink = load_up_to(coefficients + n + i, n - i), y = load_up_to(before + n + i, n - i);
                vec turn = load_up_to(coefficients + 2 * n + i, n - i);
                vec in_y = group->y[k] + load_up_to(incoming + n + i, n - i);
                group->x[k] = in_x + (shrink * in_x + turn * in_y);
                group->y[k] = in_y + (shrink * in_y - turn * in_x);
                found[0] = in_x * value, found[1] = in_x * x + in_y * y, found[2] = in_y * x - in_x * y;
            } else {
                group->x[k] = in_x - gain * in_x;
                found[0] = in_x * (value - x);
            }
#pragma GCC unroll 3
            for (int part = 0; part < 3; part++) {
                if (part > 0 && !job.oscillate)
                    break;
                if (job.uneven)
                    store_up_to((real *)job.coefficients_gradient + place + part * n + i, found[part], n - i);
                else
                    group->sums[part * vectors + k] += found[part];
            }
        }
    }
}

// Copies between a group's vectors and one part of an array [batch][parts][n].
static void read_part(const Recurrence *job, const Group *group, vec *to, const real *from, int part,
                      int parts) {
    for (int64_t s = group->first; s < group->first + group->count; s++)
        for (int64_t i = 0; i < job->n; i += WIDTH)
            *to++ = load_up_to(from + (s * parts + part) * job->n + i, job->n - i);
}

static void write_part(const Recurrence *job, const Group *group, real *to, const vec *from, int part,
                       int parts) {
    for (int64_t s = group->first; s < group->first + group->count; s++)
        for (int64_t i = 0; i < job->n; i += WIDTH)
            store_up_to(to + (s * parts + part) * job->n + i, *from++, job->n - i);
}

static void run_group(Team *team, const Packed *packed, const Group *group) {
    const Recurrence *job = packed->job;
    for (int half = 0; half <= job->oscillate; half++)
        read_part(job, group, half ? group->y : group->x, job->start, half, 1 + job->oscillate);
    for (int64_t time = 0; time < job->length && (time % STEPS_BETWEEN_POLLS || !team_stopped(team));
         time++) {
        multiply_group(packed, group->x, group->mixed, group->count);
        FOR_KIND(job->activation.kind, step_forward, packed, group, time)
    }
}

static void pull_back_group(Team *team, const Packed *packed, const Group *group) {
    const Recurrence *job = packed->job;
    const int64_t vectors = group->count * packed->blocks;
    for (int64_t time = job->length; time-- > 0 && (time % STEPS_BETWEEN_POLLS || !team_stopped(team));) {
        FOR_KIND(job->activation.kind, step_back, packed, group, time)
        multiply_group(packed, group->sent, group->mixed, group->count);
    }
    for (int64_t k = 0; k < vectors; k++)
        group->x[k] += group->mixed[k];
    for (int half = 0; half <= job->oscillate; half++)
        write_part(job, group, job->start_gradient, half ? group->y : group->x, half, 1 + job->oscillate);
    for (int part = 0, parts = job->oscillate ? 3 : 1; part < parts && !job->uneven; part++)
        write_part(job, group, job->coefficients_gradient, group->sums + part * vectors, part, parts);
}

static void scan_group(Team *team, const void *argument, int64_t item) {
    const Packed *packed = argument;
    const int64_t first = item * GROUP, count = at_most(GROUP, packed->job->batch - first);
    const size_t vectors = (size_t)(count * packed->blocks);
    vec *memory = team_allocate(team, 7 * vectors * sizeof(vec));
    if (!memory)
        return;
    memset(memory, 0, 7 * vectors * sizeof(vec));
    Group group = {first,
                   count,
                   memory,
                   memory + vectors,
                   memory + 2 * vectors,
                   memory + 3 * vectors,
                   memory + 4 * vectors};
    (packed->job->states_gradient ? pull_back_group : run_group)(team, packed, &group);
    team_free(team, memory);
}

static void scan(Team *team, const Recurrence *job) {
    const int64_t n = job->n, blocks = pieces(n, WIDTH);
    real *matrix = team_allocate(team, (size_t)(blocks * n) * sizeof(vec));
    if (!matrix)
        return;
    const int64_t out_stride = job->states_gradient ? 1 : n, in_stride = job->states_gradient ? n : 1;
    for (int64_t i = 0; i < blocks * WIDTH; i++)
        for (int64_t j = 0; j < n; j++)
            matrix[(i / WIDTH * n + j) * WIDTH + i % WIDTH] =
                i < n ? ((const real *)job->A)[i * out_stride + j * in_stride] : 0;
    Packed packed = {job, (const vec *)matrix, blocks};
    double operations = (double)job->length * (double)job->batch * (double)(n * (n + 16));
    team_run(team, scan_group, &packed, pieces(job->batch, GROUP), operations);
    team_free(team, matrix);
}
