// The active set: update only the nodes whose inputs have moved. One thread works through one queue, so the
// result depends on the graph alone. docs/theory.md shows that the nodes may be updated in any order.
#pragma once

#include "graph.h"

enum { UPDATES_BETWEEN_POLLS = 4096 };

// The largest change between two rows, beyond what their rounding explains.
INLINE real row_move(const real *before, const real *after, int64_t n) {
    vec moves = splat(0);
    EACH_START (j, n) {
        vec value = load(after + j);
        moves = larger(absolute(value - load(before + j)) - 2 * REAL_EPSILON * absolute(value), moves);
    }
    real lanes[WIDTH], move = 0;
    store(lanes, moves);
    for (int lane = 0; lane < WIDTH; lane++)
        move = lanes[lane] > move ? lanes[lane] : move;
    return move;
}

// Fills in `drift`. It stops counting once there are too many.
static int64_t count_movers(const Graph *job) {
    const int64_t n = job->channels;
    const real *thresholds = job->thresholds;
    real *drift = job->drift;
    int64_t movers = 0;
    for (int64_t node = 0; node < job->nodes && movers <= job->most_awake; node++) {
        drift[node] = row_move((const real *)job->x + node * n, (const real *)job->result + node * n, n);
        movers += drift[node] > thresholds[node];
    }
    return movers;
}

// The nodes that wait for an update, first in and first out. Each is in it at most once.
typedef struct {
    int32_t *nodes;
    bool *holds;
    int64_t capacity, first, length;
} Queue;

INLINE void enqueue(Queue *queue, int64_t node) {
    if (queue->holds[node])
        return;
    int64_t place = queue->first + queue->length++;
    queue->nodes[place < queue->capacity ? place : place - queue->capacity] = (int32_t)node;
    queue->holds[node] = true;
}

INLINE int64_t dequeue(Queue *queue) {
    int64_t node = queue->nodes[queue->first];
    queue->first = queue->first + 1 < queue->capacity ? queue->first + 1 : 0;
    queue->length--, queue->holds[node] = false;
    return node;
}

// If the node has drifted far enough, wakes it and its readers. Returns how many edges that has read.
INLINE int64_t announce(const Graph *job, Queue *queue, int64_t node) {
    real *drift = job->drift;
    if (!(drift[node] > ((const real *)job->thresholds)[node]))
        return 0;
    drift[node] = 0;
    for (int64_t e = job->reader_starts[node]; e < job->reader_starts[node + 1]; e++)
        enqueue(queue, job->readers[e]);
    enqueue(queue, node); // its channels read each other
    return job->reader_starts[node + 1] - job->reader_starts[node];
}

typedef struct {
    const Graph *job;
    Queue *queue;
} Settling;

static void work_off_queue(Team *team, const void *argument, int64_t unused) {
    const Graph *job = ((const Settling *)argument)->job;
    Queue *queue = ((const Settling *)argument)->queue;
    const int64_t n = job->channels;
    const Scratch scratch = new_scratch(team, job);
    if (!scratch.z)
        return;
    real *next = scratch.next, *x = job->result;
    const real *rows = job->transposed ? job->sent : x;
    View view = {rows, rows, 0, job->nodes, n * (job->transposed ? job->aggregations : 1)};
    for (int64_t node = 0; node < job->nodes; node++)
        announce(job, queue, node);
    int64_t reads = 0;
    for (int64_t update = 1; queue->length && queue->length <= job->most_awake && reads < job->budget;
         update++) {
        if (update % UPDATES_BETWEEN_POLLS == 0 && team_stopped(team))
            break;
        int64_t node = dequeue(queue);
        node_input(job, &view, node, x + node * n, scratch.gathered, scratch.z);
        FOR_KIND(job->activation.kind, update_as, job, node, scratch.z, scratch.steps, next)
        ((real *)job->drift)[node] += row_move(x + node * n, next, n);
        EACH_START (j, n)
            store(x + node * n + j, load(next + j));
        if (job->transposed)
            send_back(job, next, (real *)job->sent + node * view.stride);
        reads += 1 + job->starts[node + 1] - job->starts[node] + announce(job, queue, node);
    }
    team_free(team, scratch.z);
}

// Returns how many nodes are still awake.
static int64_t settle(Team *team, const Graph *job) {
    Queue queue = {.capacity = job->nodes};
    queue.nodes = team_allocate(team, (size_t)job->nodes * sizeof(int32_t));
    queue.holds = team_allocate(team, (size_t)job->nodes);
    if (queue.nodes && queue.holds) {
        memset(queue.holds, 0, (size_t)job->nodes);
        team_run(team, work_off_queue, &(Settling){job, &queue}, 1, 0);
    }
    team_free(team, queue.nodes);
    team_free(team, queue.holds);
    return queue.length;
}
