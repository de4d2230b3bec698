/* Scalar, vector and sparse-matrix arithmetic that needs no library. */
#pragma once

#include "predictor.h"

/* A configuration leaves some functions and tables unused, and the compiler discards them. */
#ifdef __GNUC__
#define LOCAL static __attribute__((unused))
#define IS_LIKELY(condition) __builtin_expect(condition, 1)
#else
#define LOCAL static
#define IS_LIKELY(condition) (condition)
#endif

#if defined(__GNUC__) && defined(__OPTIMIZE__)
#define INLINE static inline __attribute__((unused, always_inline))
#else
#define INLINE LOCAL inline
#endif

#if defined(__GNUC__) && __GNUC__ >= 8 && defined(__OPTIMIZE__)
#define UNROLL _Pragma("GCC unroll 64")
#else
#define UNROLL
#endif

#define NONE (-1)
#define NEVER (INT64_MIN / 2) /* a time before every period */

typedef netlmi_real real;
typedef netlmi_predictor runtime;
typedef netlmi_private_sample sample;

#if NETLMI_CONFIG_IS_SINGLE
typedef uint32_t real_bits;
#define EXPONENT_MASK UINT32_C(0x7f800000)
#define HALF_EXPONENT_BIAS UINT32_C(0x1fc00000)
#define NEWTON_STEPS 3
#else
typedef uint64_t real_bits;
#define EXPONENT_MASK UINT64_C(0x7ff0000000000000)
#define HALF_EXPONENT_BIAS UINT64_C(0x1ff8000000000000)
#define NEWTON_STEPS 4
#endif

/* If this fails, the target's double has no 64 bits (export with --float32), or is not IEEE 754. */
typedef char real_has_the_expected_size[sizeof(real) == sizeof(real_bits) ? 1 : -1];

typedef union {
    real number;
    real_bits bits;
} real_union;

/* The nonzero entries of a matrix, row by row. */
typedef struct {
    const real *values;
    const int16_t *rows, *columns; /* of each entry; the rows only if the product is unrolled */
    const int32_t *starts; /* of each row */
    int32_t row_count, entry_count;
} sparse_matrix;

/* It tests the exponent, since -ffast-math removes isfinite and comparisons with NaN. */
INLINE bool is_finite(real x)
{
    real_union value;
    value.number = x;
    return (value.bits & EXPONENT_MASK) != EXPONENT_MASK;
}

INLINE bool are_finite(const real *x, int32_t count)
{
    real_bits carries = 0; /* adding 1 to an exponent of all ones carries into the sign bit */
    for (int32_t k = 0; k < count; k++) {
        real_union value;
        value.number = x[k];
        carries |= (value.bits & EXPONENT_MASK) + (EXPONENT_MASK & (0 - EXPONENT_MASK));
    }
    return carries <= EXPONENT_MASK;
}

INLINE real get_infinity(void)
{
    real_union value;
    value.bits = EXPONENT_MASK;
    return value.number;
}

INLINE real replace_nan(real x) { return is_finite(x) ? x : get_infinity(); }
INLINE real max_real(real a, real b) { return a > b ? a : b; }
INLINE real min_real(real a, real b) { return a < b ? a : b; }

INLINE real abs_real(real x)
{
#ifdef __GNUC__
    return sizeof x == sizeof(float) ? (real)__builtin_fabsf((float)x) : (real)__builtin_fabs((double)x);
#else
    return max_real(x, -x);
#endif
}

/* Newton's method from half the exponent. Each step doubles the correct digits. */
LOCAL real sqrt_real(real x)
{
    real_union root;
    if (!is_finite(x)) return get_infinity();
    if (x <= 0) return 0;
    root.number = x;
    root.bits = (root.bits >> 1) + HALF_EXPONENT_BIAS;
    for (int k = 0; k < NEWTON_STEPS; k++) root.number = (root.number + x / root.number) / 2;
    return root.number;
}

/* The largest integer that is not above x, for |x| < 2^62. */
INLINE int64_t floor_real(real x)
{
    const int64_t truncated = (int64_t)x;
    return (real)truncated > x ? truncated - 1 : truncated;
}

LOCAL void clear_bytes(void *memory, size_t count)
{
    unsigned char *bytes = (unsigned char *)memory;
    for (size_t k = 0; k < count; k++) bytes[k] = 0;
}

/* The loops over a vector have a constant count. Small ones are unrolled. */
#define IS_SHORT_VECTOR (NETLMI_CONFIG_N <= 12)
#if IS_SHORT_VECTOR
#define UNROLL_VECTOR UNROLL
#define BLOCK_END 0
#else
#define UNROLL_VECTOR
#define BLOCK_END (NETLMI_CONFIG_N / 4 * 4) /* at -O2, only a loop with no remainder is vectorised */
#endif

INLINE void copy_vector(const real *source, real *target)
{
    UNROLL_VECTOR
    for (int32_t k = 0; k < NETLMI_CONFIG_N; k++) target[k] = source[k];
}

INLINE void add_vector(real weight, const real *restrict source, real *restrict target)
{
    for (int32_t k = 0; k < BLOCK_END; k++) target[k] += weight * source[k];
    UNROLL
    for (int32_t k = BLOCK_END; k < NETLMI_CONFIG_N; k++) target[k] += weight * source[k];
}

INLINE void scale_vector(real weight, const real *source, real *target)
{
    UNROLL_VECTOR
    for (int32_t k = 0; k < NETLMI_CONFIG_N; k++) target[k] = weight * source[k];
}

INLINE real multiply_vectors(const real *a, const real *b)
{
    real sum = a[0] * b[0];
    UNROLL_VECTOR
    for (int32_t k = 1; k < NETLMI_CONFIG_N; k++) sum += a[k] * b[k];
    return sum;
}

INLINE real multiply_row(const sparse_matrix *matrix, int32_t row, const real *x)
{
    real sum = 0;
    for (int32_t k = matrix->starts[row]; k < matrix->starts[row + 1]; k++) {
        sum += matrix->values[k] * x[matrix->columns[k]];
    }
    return sum;
}

/* The sum of the magnitudes of the terms in that product. */
LOCAL real sum_row_terms(const sparse_matrix *matrix, int32_t row, const real *x)
{
    real sum = 0;
    for (int32_t k = matrix->starts[row]; k < matrix->starts[row + 1]; k++) {
        sum += abs_real(matrix->values[k] * x[matrix->columns[k]]);
    }
    return sum;
}

LOCAL void add_row(real weight, const sparse_matrix *matrix, int32_t row, real *target)
{
    for (int32_t k = matrix->starts[row]; k < matrix->starts[row + 1]; k++) {
        target[matrix->columns[k]] += weight * matrix->values[k];
    }
}

/* target += matrix x. For a small constant matrix the compiler writes the sums out. */
INLINE void add_product(const sparse_matrix *matrix, const real *restrict x, real *restrict target)
{
    if (matrix->entry_count > NETLMI_CONFIG_MAX_UNROLLED) {
        for (int32_t r = 0; r < matrix->row_count; r++) target[r] += multiply_row(matrix, r, x);
        return;
    }
    UNROLL
    for (int32_t k = 0; k < matrix->entry_count; k++) {
        target[matrix->rows[k]] += matrix->values[k] * x[matrix->columns[k]];
    }
}

/* x = matrix x, for a square matrix of the size of a vector. */
INLINE void transform_vector(const sparse_matrix *matrix, real *x)
{
    real product[NETLMI_CONFIG_N];
    UNROLL_VECTOR
    for (int32_t k = 0; k < NETLMI_CONFIG_N; k++) product[k] = -(real)0; /* -0 + x is exactly x */
    add_product(matrix, x, product);
    copy_vector(product, x);
}
