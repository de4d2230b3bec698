/* An error that the bank's bound does not cover, propagated through the applied gains. */
#pragma once

#include "records.h"

/* The index of a name in a set of faults. */
#define UNNAMED 0
#define OF_SENSOR(sensor) (1 + (sensor))
#define OF_INPUT(input) (1 + SENSORS + (input))
#define OF_VARIABLE(variable) (1 + SENSORS + GIVEN + (variable))
#define FAULT_NAMES OF_VARIABLE(VARIABLES)

typedef netlmi_private_tracked_error tracked_error;

LOCAL void add_cause(tracked_error *error, uint32_t kind, int32_t name, int64_t time,
                     int64_t hold_until)
{
    if (!error->is_reported && time > error->cause_time && time > error->hold_until) {
        clear_bytes(&error->causes, sizeof error->causes);
    }
    error->causes.bits[name] = (uint16_t)(error->causes.bits[name] | kind);
    error->cause_time = time;
    if (hold_until > error->hold_until) error->hold_until = hold_until;
}

INLINE bool has_cause(const tracked_error *error, uint32_t kind, int32_t name)
{
    return error->causes.bits[name] & kind;
}

/* The kinds of all causes. */
LOCAL uint32_t list_cause_kinds(const tracked_error *error)
{
    uint32_t kinds = 0;
    for (int32_t name = 0; name < FAULT_NAMES; name++) kinds |= error->causes.bits[name];
    return kinds;
}

/* Prepare for an addition to T. */
LOCAL void grow_error(tracked_error *error)
{
    if (!error->is_tracked) clear_bytes(error->T, sizeof error->T);
    error->is_tracked = error->has_grown = true;
}

LOCAL void add_to_error(tracked_error *error, real weight, const real *column)
{
    grow_error(error);
    add_outer_product(weight, column, error->T);
}

LOCAL void correct_tracked_error(tracked_error *error, const correction *update)
{
    if (!error->is_tracked) return;
    correct_errors(update, error->T, N);
    transpose_matrix(error->T);
    correct_errors(update, error->T, N);
}

/* The error's variance along a row. The excess of a covariance may be negative. */
INLINE real project_onto_row(const tracked_error *error, const real *row)
{
    return error->is_tracked ? project_matrix(&error->T[0][0], row) : 0;
}

/* The error's variance in a sample's innovation, or 0 if that is negative. */
LOCAL real project_onto_innovation(const tracked_error *error, const sample *measured)
{
    real row[N];
    if (!error->is_tracked) return 0;
    get_sample_row(measured, row);
    return max_real(project_onto_row(error, row), 0);
}

/* The largest variance of an entry over its nominal one; infinite after an overflow. */
LOCAL real compute_size(const tracked_error *error)
{
    real size = 0;
    for (int32_t k = 0; error->is_tracked && k < N; k++) {
        const real entry = error->T[k][k] * entry_weights[k];
        if (!is_finite(entry)) return get_infinity();
        size = max_real(size, abs_real(entry));
    }
    return size;
}

/* Update the report. `load` is the error at the outputs over what is allowed there. */
LOCAL void update_report(tracked_error *error, int64_t time, real load, real size)
{
    const uint32_t kinds = list_cause_kinds(error);
    error->is_reported = load > 1 || time <= error->hold_until;
    if (error->has_grown) error->reference_size = size;
    error->has_grown = false;
    if (kinds == NETLMI_FAULT_STARTING) {
        error->start_size = size;
    } else if (kinds & NETLMI_FAULT_STARTING && size <= error->start_size && time > error->hold_until) {
        clear_bytes(&error->causes, sizeof error->causes); /* a slow start-up outlasts the others */
        error->causes.bits[UNNAMED] = NETLMI_FAULT_STARTING;
    }
    if (!error->is_reported && size <= min_real(NEGLIGIBLE, DECAYED * error->reference_size)) {
        error->is_tracked = false;
        error->causes.bits[UNNAMED] &= (uint16_t)~NETLMI_FAULT_STARTING;
    }
}
