/* The private members of a predictor. They are declared here so that it needs no heap. */
#ifndef NETLMI_PRIVATE_INCLUDED
#define NETLMI_PRIVATE_INCLUDED

#include <stdbool.h>
#include <stdint.h>

#include "config.h"

/* One reading. Each stage of a step fills in its own members. */
typedef struct {
    int64_t timestamp;
    int32_t sensor, delay;
    int32_t anchor; /* the whole delay that its row is interpolated from */
    netlmi_real fraction, value, noise_rms, input_error;
    netlmi_real slope_weight, curvature_weight, interpolation_rms;
    netlmi_real input_effect, lag_input_error;
    netlmi_real innovation, variance, noise_variance, jump;
#if NETLMI_CONFIG_HAS_CORRELATED_FRACTIONS
    netlmi_real correlated_fraction; /* of the last period's disturbance, which it has not seen */
#endif
#if NETLMI_CONFIG_IS_VARYING
    /* What the tables hold for a constant plant: */
    netlmi_real row[NETLMI_CONFIG_N], step_noise;
    netlmi_real slope_inputs[NETLMI_CONFIG_INPUT_SLOTS], input_curvature[NETLMI_CONFIG_INPUT_SLOTS];
#endif
    uint8_t rank; /* among the readings of its sensor and timestamp */
    bool is_irregular, is_present, is_held, is_ambiguous, is_unexplained, is_designed;
} netlmi_private_sample;

typedef struct {
    struct {
        int64_t timestamp;
        netlmi_real readings[NETLMI_CONFIG_MAX_READINGS];
#if NETLMI_CONFIG_MIXES_NOISES
        netlmi_real noise_scales[NETLMI_CONFIG_MAX_READINGS];
#endif
        uint8_t count;
    } cells[NETLMI_CONFIG_RING_CELLS]; /* a ring for each sensor */
    struct {
        int64_t newest_timestamp; /* of the applied samples */
        int64_t expiry[4];        /* the last period of each fault that expires */
        uint32_t faults;
        int32_t repeat_count, short_delay_count;
        netlmi_real last_reading;
        bool has_reading;
    } sensors[NETLMI_NUM_SENSORS];
    bool has_faults;
} netlmi_private_validator;

typedef struct {
    uint8_t outlier_counts[NETLMI_NUM_SENSORS], recovery_counts[NETLMI_NUM_SENSORS];
    bool is_open[NETLMI_NUM_SENSORS];
} netlmi_private_gate;

typedef struct {
    /* A ring of the given inputs, and one of their uncertainty. The newest row is u_now. */
    netlmi_real rows[2][NETLMI_CONFIG_HISTORY_ROWS][NETLMI_CONFIG_GIVEN_SLOTS];
    netlmi_real next_present[NETLMI_CONFIG_GIVEN_SLOTS];
    int64_t last_uncertain_period;
    int32_t newest_row;
    bool is_past_known, has_next_present;
} netlmi_private_inputs;

#if NETLMI_CONFIG_IS_VARYING
typedef struct {
    netlmi_real plants[NETLMI_CONFIG_PLANT_ROWS][NETLMI_CONFIG_PLANT_SIZE]; /* a ring by period */
    netlmi_real next_values[NETLMI_NUM_SCHEDULING];
    int32_t newest_row;
    bool has_next_values;
} netlmi_private_dynamics;
#endif

#if NETLMI_CONFIG_HAS_DEADBANDS
typedef struct {
    netlmi_real reading, fraction;
    bool is_present;
} netlmi_private_message;

/* A sensor's last message, at the time of its largest delay. */
typedef struct {
    netlmi_private_message message;
    int64_t message_timestamp;
} netlmi_private_channel;

typedef struct {
    netlmi_private_message pending[NETLMI_CONFIG_RING_CELLS]; /* the newer messages */
    netlmi_private_channel channels[NETLMI_NUM_SENSORS];
} netlmi_private_deadbands;
#endif

/* The initial conditions, which the calls before the first step complete. */
typedef struct {
    netlmi_real error_sizes[NETLMI_NUM_STATES], variances[NETLMI_NUM_STATES];
    netlmi_real inherited_variances[NETLMI_NUM_STATES];
    bool has_error_sizes, has_variances, runs_backwards, distrusts_estimate;
} netlmi_private_start;

#if NETLMI_CONFIG_IS_SCHEDULED
typedef struct {
    netlmi_private_sample slots[NETLMI_NUM_SENSORS];
#if NETLMI_CONFIG_HAS_EARLY_DELAYS
    struct {
        netlmi_real value, fraction, noise_rms, input_error;
        bool is_present, is_irregular;
    } early[NETLMI_CONFIG_RING_CELLS];
    int32_t early_count;
#endif
#if NETLMI_CONFIG_HAS_COVARIANCE_BOUND
    netlmi_real bound[NETLMI_CONFIG_N][NETLMI_CONFIG_N]; /* once the gap exceeds the tables */
#endif
    int32_t gap, node, exit_class;
    bool is_overdue[NETLMI_NUM_SENSORS], is_in_outage;
} netlmi_private_estimator;
#else
/* The covariance sum of D[j] L[j] L[j]', where L[j] has zeros before L[j][j] = 1. */
typedef struct {
    netlmi_real D[NETLMI_CONFIG_N], L[NETLMI_CONFIG_N][NETLMI_CONFIG_N];
} netlmi_private_factors;

/* The samples of one timestamp, and the filter after them. */
typedef struct {
    int64_t timestamp;
    int32_t previous, next, count;
    netlmi_private_sample samples[NETLMI_NUM_SENSORS]; /* in the order of their arrival */
#if NETLMI_CONFIG_IS_KALMAN
    netlmi_real gains[NETLMI_NUM_SENSORS][NETLMI_CONFIG_N];
    netlmi_private_factors covariance;
#endif
    netlmi_real x[NETLMI_CONFIG_N];
    bool is_used;
} netlmi_private_checkpoint;

typedef struct {
    /* A ring by timestamp, and then the checkpoint at or behind the horizon. */
    netlmi_private_checkpoint checkpoints[NETLMI_CONFIG_WINDOW + 2];
    netlmi_real x[NETLMI_CONFIG_N]; /* the present estimate, in the model's coordinates */
    int32_t present_cell, newest, last_valid;
    int32_t timers[NETLMI_CONFIG_TIMER_SLOTS];
    int64_t start_time, update_time;
    bool is_corrected, is_revoked;
} netlmi_private_estimator;
#endif

/* The bits of the faults: those with no name, then each sensor's, known input's and variable's. */
typedef struct {
    uint16_t bits[1 + NETLMI_NUM_SENSORS + NETLMI_CONFIG_GIVEN_SLOTS + NETLMI_NUM_SCHEDULING];
} netlmi_private_faults;

typedef struct {
    netlmi_real T[NETLMI_CONFIG_N][NETLMI_CONFIG_N];
    netlmi_real reference_size, start_size;
    netlmi_private_faults causes;
    int64_t hold_until, cause_time;
    bool is_tracked, is_reported, has_grown;
} netlmi_private_tracked_error;

typedef struct {
    netlmi_private_tracked_error known, inferred;
    netlmi_private_faults overdue;
    netlmi_real cusums[NETLMI_NUM_SENSORS];
    netlmi_real bias_periods, growth, previous_size, envelope_excess;
    int64_t outage_end, uncertainty_end;
#if NETLMI_CONFIG_HAS_WRAPS
    int64_t previous_timestamps[NETLMI_NUM_SENSORS], ambiguous_timestamps[NETLMI_NUM_SENSORS];
#endif
    uint8_t grace_counts[NETLMI_NUM_SENSORS];
#if NETLMI_CONFIG_IS_VARYING
    int64_t excursion_ends[NETLMI_NUM_SCHEDULING]; /* the last period that each variable explains */
#endif
    bool is_active, is_guessed, has_unknown_error;
} netlmi_private_monitor;

#if NETLMI_CONFIG_HAS_ERROR_BOUND
typedef struct {
    netlmi_real columns[NETLMI_CONFIG_COLUMNS][NETLMI_CONFIG_N];
    netlmi_real work[NETLMI_CONFIG_WORK_COLUMNS][NETLMI_CONFIG_N];
    float directions[NETLMI_CONFIG_N][NETLMI_CONFIG_PADDED_GENERATORS];
#if NETLMI_CONFIG_IS_KALMAN
    netlmi_real metric[NETLMI_CONFIG_N][NETLMI_CONFIG_N];
#else
    netlmi_real white_fractions[NETLMI_CONFIG_COLUMNS];
#endif
    /* For single precision: the rounding of this period, and the magnitudes that cause it. */
    netlmi_real rounding[NETLMI_CONFIG_N], magnitudes[NETLMI_CONFIG_N];
    netlmi_real state_peaks[NETLMI_CONFIG_N], input_peaks[NETLMI_CONFIG_INPUT_SLOTS];
    int64_t time;
    int32_t next_index;
    bool is_on, is_invalid;
} netlmi_private_bound;
#endif

#endif
