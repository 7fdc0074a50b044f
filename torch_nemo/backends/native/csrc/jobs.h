// The fields that Python may set in each job of kernel.h.
#pragma once

#include "fields.h"
#include "kernel.h"

static const Field ACTIVATION_FIELDS[] = {
    FIELD(Activation, kind, INT),       FIELD(Activation, first, REAL),      FIELD(Activation, second, REAL),
    FIELD(Activation, low_slope, REAL), FIELD(Activation, high_slope, REAL), {0},
};

static const Field RULE_FIELDS[] = {
    FIELD(Rule, residual, REAL),      FIELD(Rule, excusable, REAL),         FIELD(Rule, rounding, REAL),
    FIELD(Rule, least_size, REAL),    FIELD(Rule, largest_magnitude, REAL), FIELD(Rule, error_factor, REAL),
    FIELD(Rule, term_rounding, REAL), FIELD(Rule, patience, SIZE),          FIELD(Rule, max_iter, SIZE),
    FIELD(Rule, check_every, SIZE),   FIELD(Rule, every_step, INT),         {0},
};

static const Field ACCELERATION_FIELDS[] = {
    FIELD(Acceleration, slack, REAL),
    FIELD(Acceleration, decay, REAL),
    FIELD(Acceleration, least_leap, REAL),
    FIELD(Acceleration, least_gain, REAL),
    FIELD(Acceleration, decisive_gain, REAL),
    FIELD(Acceleration, most_idle_cycles, SIZE),
    {0},
};

static const Field CONSTRAINT_FIELDS[] = {
    FIELD(Constraint, n, SIZE),
    FIELD(Constraint, taps, SIZE),
    FIELD(Constraint, shrink, INT),
    FIELD(Constraint, ball, INT),
    FIELD(Constraint, learns_eta, INT),
    FIELD(Constraint, gamma, REAL),
    FIELD(Constraint, thresholds, TENSOR),
    FIELD(Constraint, eta, INPUT),
    FIELD(Constraint, raw, INPUT),
    FIELD(Constraint, gradient, INPUT),
    FIELD(Constraint, result, TENSOR),
    {0},
};

static const Field OUTER_FIELDS[] = {
    FIELD(Outer, batch, SIZE),    FIELD(Outer, n, SIZE),
    FIELD(Outer, w, INPUT),       FIELD(Outer, x, INPUT),
    FIELD(Outer, weight, INPUT),  FIELD(Outer, thresholds, TENSOR),
    FIELD(Outer, result, TENSOR), {0},
};

// The part of a Solve that `prepare` reads once.
static const Field FORM_FIELDS[] = {
    FIELD(Solve, batch, SIZE),
    FIELD(Solve, channels, SIZE),
    FIELD(Solve, halves, SIZE),
    FIELD(Solve, sides, THREE_SIZES),
    FIELD(Solve, taps, THREE_SIZES),
    FIELD(Solve, transposed, INT),
    FIELD(Solve, circular, INT),
    NESTED_FIELD(Solve, activation, ACTIVATION_FIELDS),
    NESTED_FIELD(Solve, rule, RULE_FIELDS),
    NESTED_FIELD(Solve, mixing, ACCELERATION_FIELDS),
    FIELD(Solve, method, INT),
    FIELD(Solve, uniform, INT),
    FIELD(Solve, given_step, REAL),
    {0},
};

static const Field SOLVE_FIELDS[] = {
    FIELD(Solve, weight, INPUT),
    FIELD(Solve, inverse, INPUT),
    FIELD(Solve, eta, INPUT),
    FIELD(Solve, c, INPUT),
    FIELD(Solve, slopes, INPUT),
    FIELD(Solve, slope_error, INPUT),
    FIELD(Solve, x0, INPUT),
    FIELD(Solve, kept_rows, OBJECT),
    FIELD(Solve, x, TENSOR),
    FIELD(Solve, image, TENSOR),
    {0},
};

static const Field LOG_NORM_FIELDS[] = {
    FIELD(LogNorm, matrix, INPUT),
    FIELD(LogNorm, n, SIZE),
    {0},
};

static const Field COMPARISON_FIELDS[] = {
    FIELD(Comparison, one, INPUT),
    FIELD(Comparison, other, INPUT),
    FIELD(Comparison, bytes, SIZE),
    {0},
};

static const Field GRAPH_FIELDS[] = {
    FIELD(Graph, which, INT),
    FIELD(Graph, nodes, SIZE),
    FIELD(Graph, channels, SIZE),
    FIELD(Graph, edge_dim, SIZE),
    FIELD(Graph, aggregations, INT),
    FIELD(Graph, signs, THREE_SIZES),
    FIELD(Graph, transposed, INT),
    FIELD(Graph, prefetch, INT),
    NESTED_FIELD(Graph, activation, ACTIVATION_FIELDS),
    FIELD(Graph, A, TENSOR),
    FIELD(Graph, W, TENSOR),
    FIELD(Graph, C, TENSOR),
    FIELD(Graph, diagonal, TENSOR),
    FIELD(Graph, slopes, TENSOR),
    FIELD(Graph, at, TENSOR),
    FIELD(Graph, best, TENSOR),
    FIELD(Graph, share, TENSOR),
    FIELD(Graph, starts, TENSOR),
    FIELD(Graph, neighbours, TENSOR),
    FIELD(Graph, coefficients, TENSOR),
    FIELD(Graph, weights, TENSOR),
    FIELD(Graph, attributes, TENSOR),
    FIELD(Graph, repeats, INT),
    FIELD(Graph, x, TENSOR),
    FIELD(Graph, c, TENSOR),
    FIELD(Graph, result, TENSOR),
    FIELD(Graph, sent, TENSOR),
    FIELD(Graph, reader_starts, TENSOR),
    FIELD(Graph, readers, TENSOR),
    FIELD(Graph, thresholds, TENSOR),
    FIELD(Graph, drift, TENSOR),
    FIELD(Graph, most_awake, SIZE),
    FIELD(Graph, budget, SIZE),
    FIELD(Graph, long_count, SIZE),
    FIELD(Graph, long_channels, TENSOR),
    FIELD(Graph, long_aggregations, TENSOR),
    FIELD(Graph, parents, TENSOR),
    FIELD(Graph, parent_weights, TENSOR),
    {0},
};

static const Field SCAN_FIELDS[] = {
    FIELD(Recurrence, length, SIZE),
    FIELD(Recurrence, batch, SIZE),
    FIELD(Recurrence, n, SIZE),
    FIELD(Recurrence, oscillate, INT),
    FIELD(Recurrence, uneven, INT),
    NESTED_FIELD(Recurrence, activation, ACTIVATION_FIELDS),
    FIELD(Recurrence, A, INPUT),
    FIELD(Recurrence, coefficients, INPUT),
    FIELD(Recurrence, start, INPUT),
    FIELD(Recurrence, activations, INPUT),
    FIELD(Recurrence, states, INPUT),
    FIELD(Recurrence, states_gradient, INPUT),
    FIELD(Recurrence, c_gradient, TENSOR),
    FIELD(Recurrence, start_gradient, TENSOR),
    FIELD(Recurrence, coefficients_gradient, TENSOR),
    {0},
};

static const Field EDGE_SORT_FIELDS[] = {
    FIELD(EdgeSort, nodes, SIZE),    FIELD(EdgeSort, edges, SIZE),
    FIELD(EdgeSort, own, TENSOR),    FIELD(EdgeSort, other, TENSOR),
    FIELD(EdgeSort, starts, TENSOR), FIELD(EdgeSort, neighbours, TENSOR),
    FIELD(EdgeSort, order, TENSOR),  {0},
};

static const Field PATCHES_FIELDS[] = {
    FIELD(Patches, stage, INT),      FIELD(Patches, transposed, INT),
    FIELD(Patches, planes, SIZE),    FIELD(Patches, picture, TENSOR),
    FIELD(Patches, borders, TENSOR), FIELD(Patches, samples, SIZE),
    FIELD(Patches, count, SIZE),     FIELD(Patches, plane, SIZE),
    FIELD(Patches, symmetric, INT),  FIELD(Patches, paths, INT),
    FIELD(Patches, corners, TENSOR), FIELD(Patches, table, TENSOR),
    FIELD(Patches, root, SIZE),      FIELD(Patches, workspace, SIZE),
    FIELD(Patches, factors, TENSOR), {0},
};
