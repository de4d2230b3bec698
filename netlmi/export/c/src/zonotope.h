/* The order reduction of the error bound. The error lies in a zonotope plus an ellipsoid. A
 * generator g that is removed is split as g = lambda k + rho, where k is one that is retained. Then
 * k grows by the factor 1 + |lambda|, and the ellipsoid absorbs the remainder rho. */
#pragma once

#include "model.h"

#if HAS_ERROR_BOUND
/* The index at which each kind of column begins. The root of the ellipsoid comes first. */
#define MERGED N
#define RECENT (MERGED + MERGED_COUNT)
#define FRESH (RECENT + RECENT_COUNT)
#define COVARIANCE (FRESH + FRESH_COUNT)
#define GENERATORS (MERGED_COUNT + FRESH_COUNT)
#define MIN_REMAINDER ((real)1e-6) /* of a square: single precision cannot resolve less */

typedef netlmi_private_bound bound_state;

INLINE real *get_generator(bound_state *bound, int32_t index)
{
    return bound->columns[index < MERGED_COUNT ? MERGED + index : FRESH + index - MERGED_COUNT];
}

/* Write a column in coordinates without units, and return its length. */
LOCAL real whiten_column(const bound_state *bound, const real *column, real *restrict whitened)
{
#if IS_KALMAN
    const real(*columns)[N] = bound->metric;
#else
    const real(*columns)[N] = metric;
#endif
    real sum[N] = {0};
    for (int32_t k = 0; k < N; k++) {
        if (column[k] != 0) add_vector(column[k], columns[k], sum);
    }
    (void)bound;
    copy_vector(sum, whitened);
    return sqrt_real(multiply_vectors(sum, sum) + TINY);
}

/* Write N columns with the same sum of outer products as the first `count` of bound->work, by the
 * modified Gram-Schmidt process. */
LOCAL void triangularize(bound_state *bound, int32_t count, real (*root)[N])
{
    for (int32_t r = 0; r < N; r++) {
        real sum[N] = {0};
        for (int32_t j = 0; j < count; j++) {
            if (bound->work[j][r] != 0) add_vector(bound->work[j][r], bound->work[j], sum);
        }
        const real square = sum[r];
        scale_vector(square < TINY ? 0 : 1 / square, sum, sum);
        for (int32_t j = 0; j < count; j++) {
            if (bound->work[j][r] != 0) add_vector(-bound->work[j][r], sum, bound->work[j]);
        }
        scale_vector(sqrt_real(square), sum, root[r]);
    }
}

/* Enlarge the ellipsoid F by the segments rho in bound->work, from its column N on. For any positive
 * a and b, the shape (a + sum of b) (F F' / a + sum of rho rho' / b) contains them all. */
LOCAL void enclose_segments(bound_state *bound, int32_t count)
{
    real whitened[N], sizes[WORK_COLUMNS], square = 0;
    for (int32_t j = 0; j < N; j++) {
        const real length = whiten_column(bound, bound->columns[j], whitened);
        square += length * length;
    }
    const real ellipsoid_size = sqrt_real(square);
    real total = ellipsoid_size;
    for (int32_t j = N; j < N + count; j++) {
        total += sizes[j] = whiten_column(bound, bound->work[j], whitened);
    }
    const real factor = sqrt_real(total / ellipsoid_size);
    for (int32_t j = 0; j < N; j++) scale_vector(factor, bound->columns[j], bound->work[j]);
    for (int32_t j = N; j < N + count; j++) {
        scale_vector(sqrt_real(total / sizes[j]), bound->work[j], bound->work[j]);
    }
    triangularize(bound, N + count, bound->columns);
}

/* Write the indices of the `count` smallest of `total` values, in ascending order. */
LOCAL void select_smallest(const real *values, int32_t total, int32_t count, int32_t *indices)
{
    for (int32_t k = 0; k < total; k++) {
        int32_t position = k < count ? k : count - 1;
        if (k >= count && !(values[k] < values[indices[position]])) continue;
        for (; position && values[k] < values[indices[position - 1]]; position--) {
            indices[position] = indices[position - 1];
        }
        indices[position] = k;
    }
}

/* Store the unit vector of a generator in coordinates without units, and return its length. Single
 * precision is enough to choose by. */
LOCAL real store_direction(bound_state *bound, int32_t index)
{
    real whitened[N];
    const real length = whiten_column(bound, get_generator(bound, index), whitened);
    const real inverse = 1 / length;
    UNROLL_VECTOR
    for (int32_t r = 0; r < N; r++) bound->directions[r][index] = (float)(whitened[r] * inverse);
    return length;
}

/* Read the direction at `position` and remove it. The one at `last` fills the gap. */
INLINE void take_direction(bound_state *bound, int32_t position, int32_t last, float *direction)
{
    UNROLL_VECTOR
    for (int32_t r = 0; r < N; r++) {
        direction[r] = bound->directions[r][position];
        bound->directions[r][position] = bound->directions[r][last];
        bound->directions[r][last] = 0;
    }
}

/* Return the position, among the first `count` stored directions, of the one that is most nearly
 * parallel to `direction`, and write their cosine. The cosines are summed LANES at a time. */
LOCAL int32_t find_partner(const bound_state *bound, int32_t count, const float *direction, real *cosine)
{
    float best = 0, best_square = 0;
    int32_t partner = 0;
    for (int32_t first = 0; first < count; first += LANES) {
        float sums[LANES];
        UNROLL
        for (int32_t lane = 0; lane < LANES; lane++) sums[lane] = -0.0f;
        UNROLL_VECTOR
        for (int32_t r = 0; r < N; r++) {
            const float *entries = bound->directions[r] + first;
            UNROLL
            for (int32_t lane = 0; lane < LANES; lane++) sums[lane] += direction[r] * entries[lane];
        }
        UNROLL
        for (int32_t lane = 0; lane < LANES; lane++) {
            if (IS_LIKELY(!(sums[lane] * sums[lane] > best_square))) continue;
            best = sums[lane];
            best_square = best * best;
            partner = first + lane;
        }
    }
    *cosine = (real)best;
    return partner;
}

/* Among the shortest generators, remove those nearest to the line of a longer one. The fresh
 * generators that remain take their places. Return false if the generators have overflowed. */
LOCAL bool merge_generators(bound_state *bound)
{
    real lengths[GENERATORS], growth[GENERATORS], cosines[CANDIDATES], remainders[CANDIDATES];
    float direction[N];
    int32_t candidates[CANDIDATES], partners[CANDIDATES], removed[FRESH_COUNT];
    int16_t positions[GENERATORS], owners[GENERATORS]; /* of the stored directions */
    bool is_removed[GENERATORS] = {0};
    for (int32_t g = 0; g < GENERATORS; g++) {
        lengths[g] = store_direction(bound, g);
        if (!is_finite(lengths[g])) return false;
        positions[g] = owners[g] = (int16_t)g;
        growth[g] = 1;
    }
    select_smallest(lengths, GENERATORS, CANDIDATES, candidates);
    for (int32_t c = 0; c < CANDIDATES; c++) { /* shortest first, so only longer ones remain stored */
        const int32_t g = candidates[c], position = positions[g], last = GENERATORS - 1 - c;
        take_direction(bound, position, last, direction);
        owners[position] = owners[last];
        positions[owners[last]] = (int16_t)position;
        partners[c] = owners[find_partner(bound, last, direction, &cosines[c])];
        remainders[c] = lengths[g] * lengths[g] * (1 + MIN_REMAINDER - cosines[c] * cosines[c]);
    }
    select_smallest(remainders, CANDIDATES, FRESH_COUNT, removed);
    for (int32_t k = 0; k < FRESH_COUNT; k++) is_removed[candidates[removed[k]]] = true;

    /* The shortest goes first, so a partner that is removed too has grown before that. */
    for (int32_t c = 0, segment = N; c < CANDIDATES; c++) {
        const int32_t g = candidates[c];
        if (!is_removed[g]) continue;
        const real lambda = growth[g] * cosines[c] * lengths[g] / lengths[partners[c]];
        scale_vector(growth[g], get_generator(bound, g), bound->work[segment]);
        add_vector(-lambda, get_generator(bound, partners[c]), bound->work[segment++]);
        growth[partners[c]] += abs_real(lambda);
    }
    enclose_segments(bound, FRESH_COUNT);

    for (int32_t g = 0, vacant = 0; g < GENERATORS; g++) {
        int32_t target = g;
        if (is_removed[g]) continue;
        if (g >= MERGED_COUNT) {
            while (!is_removed[vacant]) vacant++;
            target = vacant++;
        }
        scale_vector(growth[g], get_generator(bound, g), get_generator(bound, target));
    }
    return true;
}
#endif
