/* Selects the pending samples to apply, and looks up their stored gain. A move is a pattern that
 * leaves a node after a gap. */
#pragma once

#include "model.h"

#if IS_SCHEDULED
/* Without max_silence there is one node, and every gap has every pattern. */
INLINE int32_t get_move_gap(int32_t move)
{
    return HAS_NODES ? (int32_t)(move_keys[move] / PATTERNS) : gaps[move / PATTERNS];
}

/* The move of this pattern from the present node after the present gap, or NONE. */
INLINE int32_t find_designed_move(const runtime *self, int32_t pattern)
{
    const int32_t gap = self->estimator.gap, node = self->estimator.node;
    if (!HAS_NODES && gaps[GAPS - 1] - gaps[0] < GAPS) {
        return gap < gaps[0] || gap > gaps[GAPS - 1] ? NONE : (gap - gaps[0]) * PATTERNS + pattern;
    }
    const int64_t key = HAS_NODES ? (int64_t)gap * PATTERNS + pattern : gap;
    int32_t low = HAS_NODES ? move_starts[node] : 0, high = HAS_NODES ? move_starts[node + 1] : GAPS;
    while (low < high) {
        const int32_t middle = low + (high - low) / 2;
        const int64_t other = HAS_NODES ? (int64_t)move_keys[middle] : (int64_t)gaps[middle];
        if (other == key) return HAS_NODES ? middle : middle * PATTERNS + pattern;
        if (other < key) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return NONE;
}

INLINE int32_t compute_distance(int32_t a, int32_t b) { return a > b ? a - b : b - a; }

/* The pattern's move with the nearest gap, and then the nearest node. */
LOCAL int32_t find_nearest_move(const runtime *self, int32_t pattern)
{
    int32_t best = 0, best_gap_distance = INT32_MAX;
    int64_t best_node_distance = 0;
    if (!HAS_NODES) return (GAPS - 1) * PATTERNS + pattern;
    for (int32_t node = 0; node < NODES; node++) {
        int64_t node_distance = 0;
        for (int32_t i = 0; i < SENSORS; i++) {
            node_distance += compute_distance(ages[node][i], ages[self->estimator.node][i]);
        }
        for (int32_t move = move_starts[node]; move < move_starts[node + 1]; move++) {
            if (move_keys[move] % PATTERNS != pattern) continue;
            const int32_t gap_distance = compute_distance(get_move_gap(move), self->estimator.gap);
            if (gap_distance > best_gap_distance) continue;
            if (gap_distance == best_gap_distance && node_distance >= best_node_distance) continue;
            best = move;
            best_gap_distance = gap_distance;
            best_node_distance = node_distance;
        }
    }
    return best;
}

INLINE int32_t compute_silence_left(const runtime *self, int32_t sensor)
{
    return max_silences[sensor] ? max_silences[sensor] - ages[self->estimator.node][sensor] : INT32_MAX;
}

LOCAL bool is_more_urgent(const runtime *self, int32_t i, int32_t j)
{
    const sample *slots = self->estimator.slots;
    const int32_t difference = compute_silence_left(self, i) - compute_silence_left(self, j);
    if (difference) return difference < 0;
    return max_delays[i] - slots[i].delay < max_delays[j] - slots[j].delay;
}

/* Whether `pattern` has the most urgent of the sensors that only one of the two has. */
LOCAL bool has_most_urgent_sensor(const runtime *self, int32_t pattern, int32_t other)
{
    int32_t urgent = NONE;
    for (int32_t i = 0; i < SENSORS; i++) {
        if (patterns[pattern][i] == patterns[other][i]) continue;
        if (urgent == NONE || is_more_urgent(self, i, urgent)) urgent = i;
    }
    return urgent != NONE && patterns[pattern][urgent];
}

INLINE bool is_better_pattern(const runtime *self, int32_t pattern, int32_t other)
{
    const int32_t difference = pattern_sizes[pattern] - pattern_sizes[other];
    return difference ? difference > 0 : has_most_urgent_sensor(self, pattern, other);
}

/* Whether each packet of a pattern is complete, with one designed delay. */
INLINE bool is_ready(const runtime *self, int32_t pattern)
{
    const sample *slots = self->estimator.slots;
    UNROLL
    for (int32_t i = 0; i < SENSORS; i++) {
        if (!patterns[pattern][i]) continue;
        if (!slots[i].is_present || slots[i].delay != slots[leaders[i]].delay) return false;
        if (HAS_EARLY_DELAYS && delay_ranks[i][slots[i].delay] == NONE) return false;
    }
    return true;
}

/* Return the best ready pattern or NONE, and write its move. */
INLINE int32_t select_pattern(const runtime *self, bool may_borrow, int32_t *move)
{
    int32_t best = NONE;
#if PATTERNS <= 8
    UNROLL
#endif
    for (int32_t pattern = 0; pattern < PATTERNS; pattern++) {
        if (!pattern_sizes[pattern] || !is_ready(self, pattern)) continue;
        if (best != NONE && !is_better_pattern(self, pattern, best)) continue;
        const int32_t designed = may_borrow ? 0 : find_designed_move(self, pattern);
        if (designed == NONE) continue;
        best = pattern;
        *move = designed;
    }
    if (may_borrow && best != NONE) *move = find_nearest_move(self, best);
    return best;
}

/* The edge of a move that has the pending delays. */
INLINE int32_t find_edge(const runtime *self, int32_t move, int32_t pattern)
{
    int32_t edge = HAS_NODES ? first_edges[move] : move / PATTERNS * ARRIVALS + first_edges[pattern];
    for (int32_t i = 0; i < SENSORS; i++) {
        if (!strides[pattern][i]) continue;
        edge += (int32_t)strides[pattern][i] * delay_ranks[i][self->estimator.slots[i].delay];
    }
    return edge;
}

/* An edge's entry of a table, which is stored in the most compact of these four ways. */
enum { CONSTANT, BY_MOVE, BY_EDGE, IDENTITY };
#define LOOK_UP(storage, table, move, edge) \
    ((storage) == IDENTITY ? (edge) : (int32_t)(table)[(storage) == BY_EDGE ? (edge) : (storage) == BY_MOVE ? (move) : 0])

/* Return a sample's column of the gain. A polynomial is evaluated into `buffer`. */
INLINE const real *compute_gain(int32_t set, int32_t move, const sample *measured, real *buffer)
{
    const real(*coefficients)[N] = gains[set][measured->sensor];
    if (TERMS == 1) return coefficients[0];
    const real gap = (real)get_move_gap(move), delay = (real)measured->delay;
    const real terms[] = {1, gap, delay, gap * gap, delay * delay, gap * delay};
    copy_vector(coefficients[0], buffer);
    for (int32_t k = 1; k < TERMS; k++) add_vector(terms[k], coefficients[k], buffer);
    return buffer;
}
#endif
