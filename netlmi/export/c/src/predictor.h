#ifndef NETLMI_HEADER_INCLUDED
#define NETLMI_HEADER_INCLUDED

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "config.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
    NETLMI_OK = 0,
    NETLMI_UNCERTIFIED = 1,     /* the step was made, but no bound of the bank holds */
    NETLMI_UNKNOWN_SENSOR = -1, /* nothing was changed */
#if NETLMI_CONFIG_IS_VARYING
    NETLMI_NO_SCHEDULING = -3, /* set_scheduling was not called for this step; nothing was changed */
#endif
    NETLMI_NOT_FINITE = -2 /* a number is not finite or out of its range; nothing was changed */
} netlmi_status;

typedef struct {
    int sensor;
    netlmi_real value;
    int32_t delay; /* periods since the sample was taken */
} netlmi_packet;

/* received = applied + pending + superseded + too_old + future + not_finite + rejected + invalid */
typedef struct {
    uint64_t periods, updates, received, applied, pending, superseded, too_old, future, not_finite;
    uint64_t held, out_of_order, missed_deadlines, overflows, duplicates, rejected, invalid;
} netlmi_counters;

/* The same for the samples of one sensor. */
typedef struct {
    uint64_t received, applied, pending, superseded, too_old, future, not_finite;
    uint64_t held, out_of_order, duplicates, rejected, invalid;
} netlmi_sensor_counters;

#include "state.h"

/* Read the members above the line; change none. All zeros is the same as a reset with NULL. */
typedef struct {
    netlmi_real state[NETLMI_CONFIG_N]; /* the named states, and then any delay line */
    netlmi_counters counters;
    bool uncertified;
    bool diverging; /* borrowed gains have made the error grow: export --online, or design anew */
    netlmi_sensor_counters sensor_counters[NETLMI_NUM_SENSORS];
    uint32_t faults;                            /* watch this: 0 while the estimator is healthy */
    uint32_t sensor_faults[NETLMI_NUM_SENSORS]; /* the faults that concern each sensor */
    uint32_t input_faults[NETLMI_CONFIG_GIVEN_SLOTS]; /* and each known input */
#if NETLMI_CONFIG_IS_VARYING
    uint32_t scheduling_faults[NETLMI_NUM_SCHEDULING]; /* and each scheduling variable */
#endif
    /* ---- */
    bool is_started;
    netlmi_private_validator validator;
    netlmi_private_estimator estimator;
    netlmi_private_monitor monitor;
#if NETLMI_CONFIG_HAS_GATE
    netlmi_private_gate gate;
#endif
#if NETLMI_CONFIG_HAS_ERROR_BOUND
    netlmi_private_bound bound;
#endif
#if NETLMI_CONFIG_BATCH_SIZE > 1
    netlmi_private_sample batch[NETLMI_CONFIG_BATCH_SIZE]; /* a step's, too large for the stack */
#endif
#if NETLMI_CONFIG_IS_VARYING
    netlmi_private_dynamics dynamics;
#endif
#if NETLMI_CONFIG_HAS_DEADBANDS
    netlmi_private_deadbands deadbands;
#endif
    netlmi_private_start start;
    netlmi_private_inputs inputs; /* last, since set_state retains it */
} netlmi_predictor;

/* Start a new run at t = 0, as if just updated, from NUM_STATES numbers or, if initial is NULL, from
 * the spec's initial_mean or zero. Passing predictor->state itself is the same as set_state. */
netlmi_status netlmi_reset(netlmi_predictor *predictor, const netlmi_real *initial);

/* Reset a running predictor to this state, and retain the history of the known inputs. If it is the
 * present state, the present error is carried over too. */
netlmi_status netlmi_set_state(netlmi_predictor *predictor, const netlmi_real *state);

/* After a reset and before the first step: the known inputs before t = 0, as count rows of
 * NUM_INPUTS numbers, oldest first. The first row was held before them. Without this call they are
 * taken to lie between zero and the first u. */
netlmi_status netlmi_set_initial_inputs(netlmi_predictor *predictor, const netlmi_real *u,
                                        size_t count);

/* Advance from t - 1 to t. packets holds the count samples that arrived at t. u is the known input
 * applied from t - 1 to t, or NULL for zero. y, unless it is NULL, receives the outputs. */
netlmi_status netlmi_step(netlmi_predictor *predictor, const netlmi_packet *packets, size_t count,
                          const netlmi_real *u, netlmi_real *y);

/* The same for samples between two periods. The true delay of packets[k] is its delay plus
 * fractions[k], which lies from -0.5 to 0.5. noise_rms holds the RMS of each sample's own noise.
 * Either may be NULL. */
netlmi_status netlmi_step_exact(netlmi_predictor *predictor, const netlmi_packet *packets,
                                const netlmi_real *fractions, const netlmi_real *noise_rms,
                                size_t count, const netlmi_real *u, netlmi_real *y);

/* A step with the noise RMS of each packet's sample in place of its sensor's. */
netlmi_status netlmi_step_with_noise(netlmi_predictor *predictor, const netlmi_packet *packets,
                                     const netlmi_real *noise_rms, size_t count,
                                     const netlmi_real *u, netlmi_real *y);

/* Before a step to the time t: the known inputs that are applied from t on. A D needs them for the
 * outputs, and for samples with no delay. Without this call they are taken to be that step's u. */
netlmi_status netlmi_set_present_input(netlmi_predictor *predictor, const netlmi_real *u_now);

#if NETLMI_CONFIG_IS_VARYING
/* Before every step to the time t: the NUM_SCHEDULING variables from t - 1 to t. They also determine
 * the readings and the outputs at t. A forecast holds the last ones. */
netlmi_status netlmi_set_scheduling(netlmi_predictor *predictor, const netlmi_real *values);
#endif

/* The outputs so many periods ahead, if no sample comes and u is held, and their error bars unless
 * std is NULL. It changes nothing, and its time grows with the periods. */
#if NETLMI_CONFIG_HAS_ERROR_BARS
netlmi_status netlmi_forecast(const netlmi_predictor *predictor, uint32_t periods,
                              const netlmi_real *u, netlmi_real *y, netlmi_real *std);

/* The standard deviation of each output's error for white signals: the Kalman filter's own, the
 * true one after set_initial_error, or a variance bank's bound. Otherwise it is infinite. */
void netlmi_std(const netlmi_predictor *predictor, netlmi_real *std);

/* The covariance of the named states, likewise: NUM_STATES rows, one after another. */
void netlmi_covariance(const netlmi_predictor *predictor, netlmi_real *covariance);
#else
netlmi_status netlmi_forecast(const netlmi_predictor *predictor, uint32_t periods,
                              const netlmi_real *u, netlmi_real *y);
#endif

#if NETLMI_CONFIG_IS_KALMAN
/* After a reset and before the first step: the variances of the named states. */
netlmi_status netlmi_set_variances(netlmi_predictor *predictor, const netlmi_real *variances);
#endif

#if NETLMI_CONFIG_HAS_ERROR_BOUND
/* After a reset and before the first step: the size of the initial error, as NUM_STATES numbers, in
 * place of the spec's initial_error. A bias has at least its own RMS. It turns the error bound on.
 * Later than that, or for a negative size, it returns NOT_FINITE and changes nothing. */
netlmi_status netlmi_set_initial_error(netlmi_predictor *predictor,
                                       const netlmi_real *initial_error);

/* A bound on each output's error in this period, on any traffic; infinite until it is turned on.
 * For signals of any colour that keep to their RMS, the error's RMS is within it. If no signal
 * exceeds k times its stated size, the error is within k times it. In single precision it includes
 * the rounding. */
void netlmi_error_bound(const netlmi_predictor *predictor, netlmi_real *bound);
#endif

typedef enum {
    NETLMI_LOSS_NONE,
    NETLMI_LOSS_TOO_OLD,    /* check its clock, or design for longer delays */
    NETLMI_LOSS_FUTURE,     /* its clock is ahead */
    NETLMI_LOSS_NOT_FINITE, /* check the sensor */
    NETLMI_LOSS_REJECTED,   /* check the model and its noise_rms, or widen the gate */
#if NETLMI_CONFIG_CHECKS_READINGS
    NETLMI_LOSS_SUPERSEDED, /* export --online, or design for the traffic that occurs */
    NETLMI_LOSS_INVALID     /* outside its valid range, or past its max_repeats */
#else
    NETLMI_LOSS_SUPERSEDED
#endif
} netlmi_loss;

/* The main cause, if most of a sensor's samples were lost. Duplicates and the surplus of a fast
 * sensor are not losses. */
static inline netlmi_loss netlmi_main_loss(const netlmi_sensor_counters *counters)
{
    const uint64_t surplus = counters->superseded - counters->duplicates;
    const bool is_excessive = surplus > NETLMI_CONFIG_MAX_SURPLUS * (1 + counters->applied);
    const uint64_t losses[] = {0,
                               counters->too_old,
                               counters->future,
                               counters->not_finite,
                               counters->rejected,
                               is_excessive ? surplus : 0,
                               counters->invalid};
    uint64_t lost = 0;
    int cause = 0;
    for (int k = 1; k < 7; k++) {
        lost += losses[k];
        if (losses[k] > losses[cause]) cause = k;
    }
    if (lost + counters->applied < NETLMI_CONFIG_MIN_SAMPLES_FOR_WARNING) return NETLMI_LOSS_NONE;
    return (netlmi_loss)(lost > counters->applied ? cause : 0);
}

#ifdef __cplusplus
}
#endif

#endif
