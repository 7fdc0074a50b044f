// Policy iteration, one channel at a time, for the scalar variant.
//
// Under a maximum, a channel that passes itself on creeps up along cycles for about 1 / (1 - gamma) sweeps.
// With the winners held fixed, each node has one parent, and the linear equation of a Newton step,
//     move[node] = residual[node] + gain[node] * move[parent[node]],
// is solved exactly in time linear in the nodes. The terms between channels are left to the sweeps.
#pragma once

#include "graph.h"

static void find_parents(Team *team, const void *argument, int64_t item) {
    const Graph *job = argument;
    const int64_t channel = job->long_channels[item];
    const real sign = (real)job->signs[job->long_aggregations[item]];
    real *values = team_allocate(team, (size_t)job->nodes * sizeof(real)); // side by side, for the cache
    if (!values)
        return;
    for (int64_t node = 0; node < job->nodes; node++)
        values[node] = ((const real *)job->x)[node * job->channels + channel];
    for (int64_t node = 0; node < job->nodes; node++) {
        int64_t winner = -1, place = item * job->nodes + node;
        real best = -INFINITY;
        for (int64_t e = job->starts[node]; e < job->starts[node + 1]; e++) {
            real sent = message(job, e, values[job->neighbours[e]], channel, sign);
            winner = sent > best ? e : winner, best = sent > best ? sent : best;
        }
        job->parents[place] = winner < 0 ? -1 : job->neighbours[winner];
        // A derivative shares a tie among its edges. To send it all one way would overshoot.
        int64_t shared = winner_place(job, node, (int)job->long_aggregations[item], channel);
        real share = job->at ? ((const real *)job->share)[shared] : 1;
        ((real *)job->parent_weights)[place] = winner < 0 ? 0 : share * weight_of(job, winner);
    }
    team_free(team, values);
}

// One channel's equation. In the adjoint, a move goes the other way, from a node to its parent.
typedef struct {
    int64_t nodes;
    const int32_t *parents;
    real *gains, *moves;
    int32_t *children; // how many of a node's children are not yet in `order`
    int32_t *order;    // the nodes that lie on no cycle, each before its parent
} Forest;

static int64_t order_from_leaves(const Forest *forest) {
    int64_t count = 0;
    memset(forest->children, 0, (size_t)forest->nodes * sizeof(int32_t));
    for (int64_t node = 0; node < forest->nodes; node++)
        if (forest->parents[node] >= 0)
            forest->children[forest->parents[node]]++;
    for (int64_t node = 0; node < forest->nodes; node++)
        if (forest->children[node] == 0)
            forest->order[count++] = (int32_t)node;
    for (int64_t k = 0; k < count; k++) {
        int32_t parent = forest->parents[forest->order[k]];
        if (parent >= 0 && --forest->children[parent] == 0)
            forest->order[count++] = parent;
    }
    return count;
}

INLINE void pass_move(const Forest *forest, int64_t node, bool transposed) {
    int64_t parent = forest->parents[node];
    if (parent >= 0)
        forest->moves[transposed ? parent : node] +=
            forest->gains[node] * forest->moves[transposed ? node : parent];
}

// Solves the cycle through `start` in closed form. `cycle` is scratch for its nodes.
static void solve_cycle(const Forest *forest, int32_t start, int32_t *cycle, bool transposed) {
    int64_t length = 0;
    double round_trip = 1, sum = 0;
    for (int32_t node = start; forest->children[node]; node = forest->parents[node]) {
        forest->children[node] = 0, cycle[length++] = node;
        sum = transposed ? (sum + forest->moves[node]) * forest->gains[node]
                         : sum + round_trip * forest->moves[node];
        round_trip *= forest->gains[node];
    }
    if (transposed) // the start's own residual has not gone round
        sum += (1 - round_trip) * forest->moves[start];
    forest->moves[start] = (real)(sum / (1 - round_trip));
    for (int64_t k = 1; k < length; k++)
        pass_move(forest, cycle[transposed ? k - 1 : length - k], transposed);
}

static void solve_forest(const Forest *forest, bool transposed) {
    const int64_t count = order_from_leaves(forest);
    for (int64_t k = 0; transposed && k < count; k++)
        pass_move(forest, forest->order[k], true);
    for (int64_t node = 0; node < forest->nodes; node++)
        if (forest->children[node])
            solve_cycle(forest, (int32_t)node, forest->order + count, transposed);
    for (int64_t k = count - 1; !transposed && k >= 0; k--)
        pass_move(forest, forest->order[k], false);
}

static void correct_channel(Team *team, const void *argument, int64_t item) {
    const Graph *job = argument;
    const int64_t nodes = job->nodes, n = job->channels, j = job->long_channels[item];
    real *memory = team_allocate(team, (size_t)nodes * (3 * sizeof(real) + 2 * sizeof(int32_t)));
    if (!memory)
        return;
    real *responses = memory + 2 * nodes; // how much of a change in its input a unit passes on
    int32_t *indices = (int32_t *)(memory + 3 * nodes);
    const Forest forest = {nodes,          job->parents + item * nodes, memory, memory + nodes, indices,
                           indices + nodes};
    const int64_t column = job->long_aggregations[item] * n + j;
    const real own =
        ((const real *)job->W)[job->transposed ? j * job->aggregations * n + column : column * n + j];
    const real d = ((const real *)job->diagonal)[j];
    const real first = (real)job->activation.first, second = (real)job->activation.second;
    for (int64_t node = 0, place = j; node < nodes; node++, place += n) {
        real slope = job->slopes ? ((const real *)job->slopes)[place] : 0;
        real value = activate(job->activation.kind, first, second, ((const real *)job->c)[place], slope);
        slope = job->slopes ? slope : slope_at_value(job->activation.kind, first, second, value);
        real scale = 1 / (1 - slope * d);
        forest.moves[node] = scale * (value - ((const real *)job->x)[place]), responses[node] = scale * slope;
    }
    for (int64_t node = 0; node < nodes; node++) {
        int64_t receiver = job->transposed && forest.parents[node] >= 0 ? forest.parents[node] : node;
        forest.gains[node] =
            responses[receiver] * own * ((const real *)job->parent_weights)[item * nodes + node];
    }
    solve_forest(&forest, job->transposed);
    for (int64_t node = 0; node < nodes; node++)
        ((real *)job->result)[node * n + j] += forest.moves[node];
    team_free(team, memory);
}
