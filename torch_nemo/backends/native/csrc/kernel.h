// The jobs that the kernel takes. A `void *` points to floats or doubles, as the variant was compiled.
// Python checks every size and layout before it calls.
#pragma once

#include "team.h"

// In the order of `_KINDS` in activation.py. The last two are `v -> slopes * v`; a mask's slopes are 0 or 1.
typedef enum { RELU, LEAKY_RELU, HARDTANH, IDENTITY, TANH, SIGMOID, SOFTPLUS, ELU, SLOPES, MASK } Kind;

typedef struct {
    int kind;
    double first, second;         // its parameters: a slope, two ends, beta or alpha
    double low_slope, high_slope; // its slope range
} Activation;

// The stopping rule of solvers/stopping.py. The first five numbers are the `Limits` of solvers/limits.py.
typedef struct {
    double residual, excusable, rounding, least_size, largest_magnitude;
    // An adjoint's error is at most `error_factor` times its residual, in which each term of a row's sum
    // can hide `term_rounding` of the state. operators/error_bounds.py supplies both.
    double error_factor, term_rounding;
    long long patience, max_iter;
    long long check_every; // or 0, to check where that is likely to pass
    int every_step;        // tol=0
} Rule;

// The `Acceleration` of solvers/limits.py.
typedef struct {
    double slack, decay, least_leap, least_gain, decisive_gain;
    long long most_idle_cycles;
} Acceleration;

// A constraint, applied to raw weights [n][n][tap], or its gradient.
typedef struct {
    const void *raw, *eta;
    long long n, taps;
    double gamma;
    int shrink;     // the projection, or the diagonal's shift
    int ball;       // the projection in which the diagonal counts by its size
    int learns_eta; // as in `Bound` of constraints/base.py
    // [n]: the projection's threshold or the diagonal's shift, which is 0 for a row that was feasible.
    double *thresholds;
    // Without a gradient, the job writes the thresholds and the constrained weights. With the gradient in
    // those weights, it reads the thresholds, and its result is the gradient in the raw weights. They may be
    // one array.
    const void *gradient;
    void *result;
} Constraint;

// The gradient w^T x of a projected matrix [n][n], for w and x of shape [batch][n].
typedef struct {
    long long batch, n;
    const void *w, *x, *weight;
    const double *thresholds; // those of the Constraint that made the matrix
    void *result;
} Outer;

// In the order of `_CODES` in methods.py. Auto sweeps.
typedef enum { SWEEPS, FORWARD_STEP, FORWARD_BACKWARD, PEACEMAN_RACHFORD } Method;

// x = phi(Ax + c) for a batch. A is a matrix, or a kernel on a grid of sites; a matrix has one site.
// States are stored as [half][sample][site][channel]. Only the doubled problem has two halves.
typedef struct {
    const void *weight; // [channel][channel][tap]; for the doubled problem, that of A / 2
    const void *eta;    // [channel], or NULL
    const void *c, *slopes, *x0;
    const void *slope_error; // [2][sample], or NULL; see operators/error_bounds.py
    long long batch, channels, halves, sides[3], taps[3];
    int transposed, circular;
    Activation activation;
    Rule rule;
    Acceleration mixing;
    // Each unit takes the largest step that is proved for it, unless all take the smallest or a given one.
    int method, uniform;
    double given_step;
    const void *inverse; // [channel][channel], for Peaceman-Rachford: ([1 / step] + I - A)^-1
    void *kept_rows;     // a Python capsule with the `Rows` of an earlier job like this one, or NULL
    void *x, *image;     // the results; `image` may be NULL
    // Each sample's status, which module.c allocates. Only an adjoint fills in its `error_bound`.
    void *residual, *relative, *error_bound;
    bool *converged, *stalled;
    int64_t *steps;
} Solve;

// The off-diagonal entries of A, row by row, on a grid with a border as wide as half of the kernel.
// A unit is a channel of a half; a site's units lie side by side.
typedef struct {
    int64_t units, sites, padded_sites, border_sites;
    int64_t *starts;     // [unit + 1]; each row has an even number of entries
    int32_t *offsets;    // from the site's first unit to the one that an entry reads
    void *values;        // the entries
    void *diagonal;      // [unit]
    void *magnitude;     // [unit], the row sums of |A|
    int32_t *places;     // [site], where it lies on the padded grid
    int32_t (*wraps)[2]; // with circular padding, each border site and the site that it repeats
    double largest_magnitude;
    // Whole rows keep their zeros and have no offsets. This is their `Dot` of vector.h; else it is NULL.
    void (*dot)(void);
} Rows;

// The plain log norm of a matrix [n][n].
typedef struct {
    const void *matrix;
    long long n;
} LogNorm;

// Whether two arrays hold the same bytes.
typedef struct {
    const void *one, *other;
    long long bytes;
} Comparison;

// Groups a graph's edges by their `own` end, and keeps their order within each group.
typedef struct {
    long long nodes, edges;
    const int64_t *own, *other;
    int64_t *starts;             // [node + 1], where each group starts
    int32_t *neighbours, *order; // [edge], the other end and the place in the input of each sorted edge
} EdgeSort;

typedef enum {
    SWEEP,   // over the nodes and back
    IMAGE,   // Ax + c
    WINNERS, // find the edges that win each maximum
    MOVERS,  // count the nodes that differ between `x` and `result`
    SETTLE,  // update `result` around those nodes, until nothing moves
    PARENTS, // find one winning neighbour in each long channel
    CORRECT  // a Newton step along those, where `c` is the image of `x`
} Pass;

// One pass over a graph, from `x` into `result`. States are [node][channel].
typedef struct {
    int which, transposed, prefetch, aggregations;
    int repeats; // how many more times a sweep updates each node's own channels
    long long nodes, channels, edge_dim;
    long long signs[3]; // of each aggregation: 1 for max, -1 for min, 0 if it is linear
    // Each node's incoming edges, or in the adjoint its outgoing ones.
    const int64_t *starts;
    const int32_t *neighbours;
    const void *coefficients;         // of the linear aggregation
    const void *weights, *attributes; // for max and min; they may be NULL
    const void *A, *W, *C;            // with a row for each input; A has no diagonal
    const void *diagonal, *c, *slopes, *x;
    const void *at;      // where max and min are linearised, or NULL
    void *best, *share;  // [node][aggregation][channel]: their values there, and 1 / the number of ties
    void *sent, *result; // `sent` is scratch of that shape, for the adjoint
    Activation activation;
    // The active set. A node wakes its readers when its `drift`, the sum of its moves since it last did, is
    // above its threshold. With more than `most_awake` nodes, or after `budget` reads, the pass gives up.
    const int64_t *reader_starts;
    const int32_t *readers;
    const void *thresholds;
    void *drift;
    long long most_awake, budget;
    // The channels that pass themselves on through a maximum or a minimum, each with that aggregation.
    long long long_count;
    const int64_t *long_channels, *long_aggregations;
    int32_t *parents;     // [long channel][node]: the winning neighbour, or -1
    void *parent_weights; // and its edge's weight
} Graph;

// A recurrent layer's run through time, or its gradient. operators/steps.py has the step.
// With `oscillate`, a state has two halves, the real parts and the imaginary ones.
typedef struct {
    long long length, batch, n;
    int oscillate, uneven;
    Activation activation;
    const void *A;            // [n][n]
    const void *coefficients; // [1 or 3][n]; with `uneven`, [length][batch] of those
    const void *start;        // [batch][half][n]
    void *activations;        // [length][batch][n]: c, which a run replaces with phi(Ax + c)
    void *states;             // [length][batch][half][n]
    // With a `states_gradient`, the job works out the other three. They are shaped like their subjects,
    // except that even steps give [batch] gradients in the coefficients, which Python adds up.
    const void *states_gradient;
    void *c_gradient, *start_gradient, *coefficients_gradient;
} Recurrence;

typedef enum { ELIMINATE, HAND_ON, FOLLOW } Stage;

// One stage of nested dissection, inside `count` patches of one shape in each sample. patches.h has more.
typedef struct {
    int stage, symmetric, transposed;
    int paths; // whether a number says only if it is 0
    long long samples, count, planes, plane, root, workspace;
    const int64_t *corners, *table;
    // [sample][planes][plane]: the links and the slack to eliminate, or the right side, solved in place.
    void *picture;
    void *factors; // [tile][triangle][entry][lane], which ELIMINATE writes
    // ELIMINATE writes the borders' new links and slack, [sample][count][border][border + 1]. HAND_ON writes
    // the borders' gains, and FOLLOW reads their solution, [sample][planes][count][border].
    void *borders;
} Patches;

// What one compilation of variant.c holds. The scalar one has only the first two.
typedef struct {
    void (*solve)(Team *team, const Solve *job, const Rows *rows);
    int64_t (*graph_pass)(Team *team, const Graph *job);
    Rows (*gather_rows)(Team *team, const Solve *job);
    Rows (*copy_rows)(Team *team, const Solve *job);
    void (*constrain)(Team *team, const Constraint *job);
    double (*log_norm)(const void *matrix, int64_t n);
    bool (*outer)(Team *team, const Outer *job);
    void (*scan)(Team *team, const Recurrence *job);
    void (*patches)(Team *team, const Patches *job);
} Variant;
