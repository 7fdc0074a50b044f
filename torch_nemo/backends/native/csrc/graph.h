// Passes over a graph. The channels run along the lanes, and there are at least WIDTH of them.
#pragma once

#include "activation.h"

// Each vector of a node's channels starts at `j`. The last one overlaps the one before.
#define EACH_START(j, n)                                                                                     \
    for (int64_t next_ = 0, j = 0; next_ < (n); next_ += WIDTH, j = at_most(next_, (n) - WIDTH))

enum {
    LEAST_BLOCK = 1024, // nodes; blocks depend on the graph alone, so results do not depend on the threads
    MOST_BLOCKS = 64,
    SHORT_SUM = 64, // edges that are added up plainly
    LOOK_AHEAD = 2, // nodes
    BAND = 4        // vectors that are worked on together, so that they share each number that they read
};

// What a block of nodes reads: its own rows as it updates them, and all others as they were.
typedef struct {
    const real *own, *others;
    int64_t first, end, stride;
} View;

INLINE const real *row_of(const View *view, int64_t node) {
    // With no branch, which the neighbours of a random graph would make unpredictable.
    uintptr_t own = -(uintptr_t)((uint64_t)(node - view->first) < (uint64_t)(view->end - view->first));
    uintptr_t to_own = (uintptr_t)view->own - (uintptr_t)(view->others + view->first * view->stride);
    return (const real *)((uintptr_t)(view->others + node * view->stride) + (own & to_own));
}

INLINE real weight_of(const Graph *job, int64_t edge) {
    return job->weights ? ((const real *)job->weights)[edge] : 1;
}

// An edge's weighted message, with the sign that makes the aggregation a maximum.
INLINE vec message(const Graph *job, int64_t edge, vec state, int64_t j, real sign) {
    const real *attributes = job->attributes, *C = job->C;
    for (int64_t a = 0; a < job->edge_dim; a++)
        state += attributes[edge * job->edge_dim + a] * load(C + a * job->channels + j);
    return state * (sign * weight_of(job, edge));
}

// Where a node's vector lies in `best` and `share`, for the k-th aggregation.
INLINE int64_t winner_place(const Graph *job, int64_t node, int k, int64_t j) {
    return (node * job->aggregations + k) * job->channels + j;
}

INLINE vec largest_message(const Graph *job, const View *view, int64_t node, int64_t j, real sign) {
    int64_t start = job->starts[node], end = job->starts[node + 1];
    vec best = splat(start == end ? 0 : -INFINITY);
    for (int64_t e = start; e < end; e++)
        best = larger(message(job, e, load(row_of(view, job->neighbours[e]) + j), j, sign), best);
    return best;
}

// One edge's term in a linear aggregation, or in the Jacobian of a maximum, which follows its winners.
INLINE vec linear_term(const Graph *job, const View *view, int64_t node, int64_t e, int k, int64_t j,
                       bool routed) {
    int64_t other = job->neighbours[e], n = job->channels;
    vec value = load(row_of(view, other) + (job->transposed ? k * n : 0) + j);
    if (!routed)
        return ((const real *)job->coefficients)[e] * value;
    int64_t source = job->transposed ? node : other,
            place = winner_place(job, job->transposed ? other : node, k, j);
    vec sent = message(job, e, load((const real *)job->at + source * n + j), j, (real)job->signs[k]);
    vec term = value * weight_of(job, e) * load((const real *)job->share + place);
    return pick(WHERE(sent == load((const real *)job->best + place)), term, splat(0));
}

// A hub's sum is made of short ones, joined by Kahan's method, so its error does not grow with the degree.
INLINE vec linear_sum(const Graph *job, const View *view, int64_t node, int k, int64_t j, bool routed) {
    vec total = splat(0), lost = splat(0);
    for (int64_t e = job->starts[node], end = job->starts[node + 1]; e < end;) {
        vec part = lost;
        for (int64_t stop = at_most(e + SHORT_SUM, end); e < stop; e++)
            part += linear_term(job, view, node, e, k, j, routed);
        vec sum = total + part;
        lost = part - (sum - total), total = sum;
    }
    return total;
}

INLINE vec aggregate(const Graph *job, const View *view, int64_t node, int k, int64_t j) {
    real sign = (real)job->signs[k];
    if (sign == 0)
        return linear_sum(job, view, node, k, j, false);
    return job->at ? linear_sum(job, view, node, k, j, true)
                   : sign * largest_message(job, view, node, j, sign);
}

// A band of a linear aggregation, for a node that is no hub.
INLINE void sum_band(const Graph *job, const View *view, int64_t node, int64_t j, real *out) {
    vec sums[BAND] = {0};
    for (int64_t e = job->starts[node], end = job->starts[node + 1]; e < end; e++) {
        const real *row = row_of(view, job->neighbours[e]) + j;
        for (int v = 0; v < BAND; v++)
            sums[v] += ((const real *)job->coefficients)[e] * load(row + v * WIDTH);
    }
    for (int v = 0; v < BAND; v++)
        store(out + v * WIDTH, sums[v]);
}

// All channels of a node's k-th aggregation.
INLINE void gather(const Graph *job, const View *view, int64_t node, int k, real *out) {
    const int64_t n = job->channels;
    int64_t j = 0;
    if (job->signs[k] == 0 && job->starts[node + 1] - job->starts[node] <= SHORT_SUM)
        for (; j + BAND * WIDTH <= n; j += BAND * WIDTH)
            sum_band(job, view, node, (job->transposed ? k * n : 0) + j, out + j);
    for (; j < n; j += WIDTH)
        store(out + at_most(j, n - WIDTH), aggregate(job, view, node, k, at_most(j, n - WIDTH)));
}

// `vectors` vectors of `base + row * matrix`. Several sums for each keep the multipliers busy.
INLINE void multiply_part(int vectors, const real *row, int64_t length, const real *matrix, int64_t width,
                          const real *base, real *out) {
    const int chains = vectors == 1 ? 4 : 2;
    vec sums[BAND][4] = {0};
    int64_t i = 0;
    for (; i + chains <= length; i += chains)
        for (int chain = 0; chain < chains; chain++)
            for (int v = 0; v < vectors; v++)
                sums[v][chain] += row[i + chain] * load(matrix + (i + chain) * width + v * WIDTH);
    for (; i < length; i++)
        for (int v = 0; v < vectors; v++)
            sums[v][0] += row[i] * load(matrix + i * width + v * WIDTH);
    for (int v = 0; v < vectors; v++) {
        vec sum = (sums[v][0] + sums[v][1]) + (sums[v][2] + sums[v][3]);
        store(out + v * WIDTH, base ? sum + load(base + v * WIDTH) : sum);
    }
}

// `out = base + row * matrix`, for a matrix [length][width]. `base` may be NULL, but it may not be `out`.
INLINE void multiply(const real *row, int64_t length, const real *matrix, int64_t width, const real *base,
                     real *out) {
    int64_t j = 0;
    for (; j + BAND * WIDTH <= width; j += BAND * WIDTH)
        multiply_part(BAND, row, length, matrix + j, width, base ? base + j : NULL, out + j);
    for (; j < width; j += WIDTH) {
        int64_t first = at_most(j, width - WIDTH);
        multiply_part(1, row, length, matrix + first, width, base ? base + first : NULL, out + first);
    }
}

// In the adjoint, a node sends back its state times W.
static void send_back(const Graph *job, const real *state, real *sent) {
    multiply(state, job->channels, job->W, job->aggregations * job->channels, NULL, sent);
}

// A node's input without the diagonal's term, into `z`. `gathered` is scratch, with a row of channels for
// each aggregation and one more.
static void node_input(const Graph *restrict job, const View *restrict view, int64_t node, const real *state,
                       real *gathered, real *z) {
    const int64_t n = job->channels, width = job->aggregations * n;
    const real *c = (const real *)job->c + node * n;
    real *from_outside = gathered + width;
    for (int k = 0; k < job->aggregations; k++)
        gather(job, view, node, k, gathered + k * n);
    if (job->transposed) {
        EACH_START (j, n) {
            vec sum = load(c + j);
            for (int k = 0; k < job->aggregations; k++)
                sum += load(gathered + k * n + j);
            store(from_outside + j, sum);
        }
    } else {
        multiply(gathered, width, job->W, n, c, from_outside);
    }
    multiply(state, n, job->A, n, from_outside, z);
}

// On a large graph, most of the time goes to waiting for the rows of a coming node's neighbours.
INLINE void prefetch_neighbours(const Graph *restrict job, const View *restrict view, int64_t node,
                                int direction) {
    int64_t ahead = node + direction * LOOK_AHEAD;
    if (!job->prefetch || ahead < view->first || ahead >= view->end)
        return;
    for (int64_t e = job->starts[ahead], end = job->starts[ahead + 1]; e < end; e++) {
        const real *row = row_of(view, job->neighbours[e]);
        for (int64_t j = 0; j < view->stride; j += 64 / REAL_BYTES) {
            __builtin_prefetch(row + j);
            if (job->at && job->transposed) {
                __builtin_prefetch((const real *)job->best + winner_place(job, job->neighbours[e], 0, j));
                __builtin_prefetch((const real *)job->share + winner_place(job, job->neighbours[e], 0, j));
            }
        }
    }
}

INLINE void update_as(Kind kind, const Graph *job, int64_t node, const real *z, const real *steps,
                      real *next) {
    const int64_t n = job->channels;
    const real *state = (const real *)job->result + node * n;
    EACH_START (j, n) {
        vec d = load((const real *)job->diagonal + j);
        vec slopes = kind >= SLOPES ? load((const real *)job->slopes + node * n + j) : d;
        store(next + j, update_unit(kind, (real)job->activation.first, (real)job->activation.second,
                                    load(z + j), load(state + j), slopes, d, load(steps + j)));
    }
}

// What the update of one node works in. Each is a row of channels, but `gathered` is that of `node_input`.
typedef struct {
    real *z, *next, *steps, *gathered;
} Scratch;

// With the steps filled in. It is freed through `z`, which is NULL if there is no memory.
static Scratch new_scratch(Team *team, const Graph *job) {
    const int64_t n = job->channels;
    real *z = team_allocate(team, (size_t)((4 + job->aggregations) * n) * sizeof(real));
    if (!z)
        return (Scratch){0};
    Scratch scratch = {z, z + n, z + 2 * n, z + 3 * n};
    for (int64_t j = 0; j < n; j++)
        scratch.steps[j] =
            unit_step(&job->activation, ((const real *)job->diagonal)[j], is_smooth(job->activation.kind));
    return scratch;
}

// Goes on with a node's own channels while its neighbours are held. The scratch has their first update.
static void repeat_update(const Graph *job, int64_t node, const Scratch *scratch) {
    const int64_t n = job->channels;
    real *state = (real *)job->result + node * n;
    real *z = scratch->z, *next = scratch->next, *steps = scratch->steps, *moves = scratch->gathered;
    for (int repeat = 0; repeat < job->repeats; repeat++) {
        for (int64_t j = 0; j < n; j++)
            moves[j] = next[j] - state[j], state[j] = next[j];
        multiply(moves, n, job->A, n, z, next);
        memcpy(z, next, (size_t)n * sizeof(real));
        FOR_KIND(job->activation.kind, update_as, job, node, z, steps, next)
    }
}

static int64_t block_count(const Graph *job) {
    return at_most(pieces(job->nodes, LEAST_BLOCK), MOST_BLOCKS);
}

// The block's nodes, with what they aggregate: the state, or in the adjoint what the nodes send back.
static View block_view(const Graph *job, int64_t block) {
    const real *rows = job->transposed ? job->sent : job->x;
    View view = {.others = rows, .stride = job->channels * (job->transposed ? job->aggregations : 1)};
    view.first = block * job->nodes / block_count(job);
    view.end = (block + 1) * job->nodes / block_count(job);
    view.own = rows + view.first * view.stride;
    return view;
}

// Sweeps a block there and back, so that a signal can cross it in either direction.
static void sweep_block(Team *team, const void *argument, int64_t block) {
    const Graph *job = argument;
    const int64_t n = job->channels;
    const Scratch scratch = new_scratch(team, job);
    if (!scratch.z)
        return;
    real *next = scratch.next, *x = job->result;
    View view = block_view(job, block);
    int64_t count = view.end - view.first;
    real *sent = job->transposed ? team_allocate(team, (size_t)(count * view.stride) * sizeof(real)) : NULL;
    memcpy(x + view.first * n, (const real *)job->x + view.first * n, (size_t)(count * n) * sizeof(real));
    if (sent)
        memcpy(sent, view.others + view.first * view.stride, (size_t)(count * view.stride) * sizeof(real));
    view.own = job->transposed ? sent : x + view.first * n;
    for (int64_t visit = 0; visit < 2 * count && !team->stopped; visit++) {
        int64_t node = visit < count ? view.first + visit : view.end - 1 - (visit - count);
        prefetch_neighbours(job, &view, node, visit < count ? 1 : -1);
        node_input(job, &view, node, x + node * n, scratch.gathered, scratch.z);
        FOR_KIND(job->activation.kind, update_as, job, node, scratch.z, scratch.steps, next)
        repeat_update(job, node, &scratch);
        EACH_START (j, n)
            store(x + node * n + j, load(next + j));
        if (sent)
            send_back(job, next, sent + (node - view.first) * view.stride);
    }
    team_free(team, sent);
    team_free(team, scratch.z);
}

static void image_block(Team *team, const void *argument, int64_t block) {
    const Graph *job = argument;
    const int64_t n = job->channels;
    real *z = team_allocate(team, (size_t)((2 + job->aggregations) * n) * sizeof(real));
    View view = block_view(job, block);
    for (int64_t node = view.first; z && node < view.end; node++) {
        const real *state = (const real *)job->x + node * n;
        prefetch_neighbours(job, &view, node, 1);
        node_input(job, &view, node, state, z + n, z);
        EACH_START (j, n)
            store((real *)job->result + node * n + j,
                  load(z + j) + load((const real *)job->diagonal + j) * load(state + j));
    }
    team_free(team, z);
}

static void send_block(Team *team, const void *argument, int64_t block) {
    const Graph *job = argument;
    View view = block_view(job, block);
    for (int64_t node = view.first; node < view.end; node++)
        send_back(job, (const real *)job->x + node * job->channels, (real *)job->sent + node * view.stride);
}

// Fills in `best` and `share` from the messages of x, with the very arithmetic that later compares with them.
static void winners_block(Team *team, const void *argument, int64_t block) {
    const Graph *job = argument;
    View view = block_view(job, block);
    for (int64_t node = view.first; node < view.end; node++) {
        prefetch_neighbours(job, &view, node, 1);
        for (int k = 0; k < job->aggregations; k++)
            for (int64_t j = 0; job->signs[k] && j < job->channels; j += WIDTH) {
                int64_t first = at_most(j, job->channels - WIDTH);
                real sign = (real)job->signs[k];
                vec best = largest_message(job, &view, node, first, sign), ties = splat(0);
                for (int64_t e = job->starts[node]; e < job->starts[node + 1]; e++) {
                    vec sent = message(job, e, load(row_of(&view, job->neighbours[e]) + first), first, sign);
                    ties += pick(WHERE(sent == best), splat(1), splat(0));
                }
                store((real *)job->best + winner_place(job, node, k, first), best);
                store((real *)job->share + winner_place(job, node, k, first), 1 / larger(ties, splat(1)));
            }
    }
}
