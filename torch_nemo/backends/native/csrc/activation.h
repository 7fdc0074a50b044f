// The built-in activations on vectors, each accurate to a few roundings. NaN goes through all of them.
#pragma once

#include "vector.h"

#if REAL_BYTES == 4
enum { MANTISSA = 23, BIAS = 127, EXP_TERMS = 8, LOG_TERMS = 8 };
#else
enum { MANTISSA = 52, BIAS = 1023, EXP_TERMS = 14, LOG_TERMS = 17 };
#endif

// exp(v) = power * (1 + rest), where `power` is a power of 2.
typedef struct {
    vec power, rest;
} Exponential;

INLINE Exponential exp_of_negative(vec v) {
    // log(2) in two parts. The first is short, so its multiples are exact.
    const real log2_high = (real)0.693145751953125, log2_low = (real)1.42860682030941723212e-6;
    // Adding this rounds to an integer, and leaves that in the lowest bits.
    const real rounder = (real)((real_bits)3 << (MANTISSA - 1));
    v = larger(splat(-BIAS * log2_high), v); // there, the power's bits are those of zero
    vec shifted = v * (real)1.44269504088896340736 + rounder, k = shifted - rounder;
    vec r = v - k * log2_high - k * log2_low, series = splat(1);
#pragma GCC unroll 16
    for (int term = EXP_TERMS; term > 1; term--)
        series = 1 + series * (r * (real)(1.0 / term));
    return (Exponential){from_bits((to_bits(shifted) + BIAS) << MANTISSA), series * r};
}

INLINE vec exp_negative(vec v) {
    Exponential e = exp_of_negative(v);
    return e.power * e.rest + e.power;
}

INLINE vec expm1_negative(vec v) {
    Exponential e = exp_of_negative(v);
    return e.power * e.rest + (e.power - 1);
}

// log(1 + e) = 2 atanh(e / (2 + e)), for e in [0, 1].
INLINE vec log1p_unit(vec e) {
    vec s = e / (2 + e), series = splat(0);
#pragma GCC unroll 17
    for (int term = LOG_TERMS - 1; term >= 0; term--)
        series = series * (s * s) + (real)(2.0 / (2 * term + 1));
    return series * s;
}

// `slopes` is read only by the last two kinds.
INLINE vec activate(Kind kind, real first, real second, vec v, vec slopes) {
    vec zero = splat(0), e;
    switch (kind) {
    case RELU:
        return larger(zero, v);
    case LEAKY_RELU:
        return larger(first * v, v);
    case HARDTANH:
        return smaller(splat(second), larger(splat(first), v));
    case IDENTITY:
        return v;
    case TANH:
        e = expm1_negative(-2 * absolute(v));
        return pick(WHERE(v < 0), e, -e) / (e + 2);
    case SIGMOID:
        e = exp_negative(-absolute(v));
        return pick(WHERE(v < 0), e, splat(1)) / (1 + e);
    case SOFTPLUS:
        return larger(zero, v) + log1p_unit(exp_negative(-first * absolute(v))) / first;
    case ELU:
        return pick(WHERE(v > 0), v, first * expm1_negative(smaller(zero, v)));
    default:
        return slopes * v;
    }
}

// The slope of an activation, from its value `y`. At a kink, it takes the side that torch.nn takes.
INLINE vec slope_at_value(Kind kind, real first, real second, vec y) {
    vec zero = splat(0), one = splat(1);
    switch (kind) {
    case RELU:
        return pick(WHERE(y > 0), one, zero);
    case LEAKY_RELU:
        return pick(WHERE(y > 0), one, splat(first));
    case HARDTANH:
        return pick(WHERE(y > first) & WHERE(y < second), one, zero);
    case TANH:
        return 1 - y * y;
    case SIGMOID:
        return y * (1 - y);
    case SOFTPLUS:
        return -expm1_negative(-first * y);
    case ELU:
        return pick(WHERE(y > 0), one, y + first);
    default:
        return one;
    }
}

static inline bool is_smooth(Kind kind) {
    return kind >= TANH && kind <= ELU;
}

// The largest step that is proved for a unit with the diagonal entry `d`.
static inline real unit_step(const Activation *phi, double d, bool is_forward_step) {
    if (is_forward_step)
        d = fmin(phi->low_slope * d, phi->high_slope * d);
    return (real)(1 / (1 - d));
}

// A unit's next value, from `z`, which is its input without its own term `d * x`. A piecewise linear
// activation solves for the unit exactly, as forward-backward does. A smooth one takes a forward step.
INLINE vec update_unit(Kind kind, real first, real second, vec z, vec x, vec slopes, vec d, vec step) {
    if (is_smooth(kind))
        return x + step * (activate(kind, first, second, z + d * x, slopes) - x);
    if (kind == LEAKY_RELU)
        slopes = pick(WHERE(z > 0), splat(1), splat(first));
    if (kind == LEAKY_RELU || kind == SLOPES)
        return slopes * z / (1 - slopes * d);
    return activate(kind, first, second, step * z, slopes);
}

// Runs `function(kind, ...)` with `kind` as a constant, so that each activation gets a loop of its own.
#define FOR_KIND(kind, function, ...)                                                                        \
    switch (kind) {                                                                                          \
        KIND_CASE(RELU, function, __VA_ARGS__)                                                               \
        KIND_CASE(LEAKY_RELU, function, __VA_ARGS__)                                                         \
        KIND_CASE(HARDTANH, function, __VA_ARGS__)                                                           \
        KIND_CASE(IDENTITY, function, __VA_ARGS__)                                                           \
        KIND_CASE(TANH, function, __VA_ARGS__)                                                               \
        KIND_CASE(SIGMOID, function, __VA_ARGS__)                                                            \
        KIND_CASE(SOFTPLUS, function, __VA_ARGS__)                                                           \
        KIND_CASE(ELU, function, __VA_ARGS__)                                                                \
        KIND_CASE(SLOPES, function, __VA_ARGS__)                                                             \
        KIND_CASE(MASK, function, __VA_ARGS__)                                                               \
    }
#define KIND_CASE(kind, function, ...)                                                                       \
    case kind:                                                                                               \
        function(kind, __VA_ARGS__);                                                                         \
        break;
