/* The sensor behind a tree code.
 *
 * Each symbol only refines what the controller predicts. So the code breaks when the two ends lose
 * touch, and must start afresh from a state. For that, the sensor keeps an estimate of its own.
 */
#include <math.h>
#include <string.h>

#include "treeloop_parts.h"

#if TREELOOP_HAS_CODE

enum { STATES = TREELOOP_STATES, INPUTS = TREELOOP_INPUTS, OUTPUTS = TREELOOP_OUTPUTS };
enum { CHANGING_GAINS = 128 }; /* of the own estimate. The last holds from there on */
enum { BRIDGED_PACKETS = 8 };  /* without a reading, for which a prediction can stand in */

#define LARGEST_FLOAT 0x1.FFFFFEp127

static const double C[OUTPUTS * STATES] = TREELOOP_C;
static const double V[OUTPUTS * OUTPUTS] = TREELOOP_V;

/* The own estimate assumes nothing of where the plant began. */
static void forget_estimate(treeloop_sensor *sensor)
{
    static const double WIDE_VARIANCES[STATES] = TREELOOP_WIDE_VARIANCES;

    treeloop_filter_init(&sensor->own, WIDE_VARIANCES);
    sensor->readings = 0;
    sensor->awaited = TREELOOP_READINGS_TO_OBSERVE;
}

static void correct_estimate(treeloop_sensor *sensor, const double *y)
{
    static const treeloop_outputs MODEL = {OUTPUTS, C, V};
    static const double NO_ROUNDING[OUTPUTS] = {0};
    double surprise[OUTPUTS];

    if (sensor->readings < CHANGING_GAINS) {
        treeloop_next_gain(&sensor->own, &MODEL, NO_ROUNDING, &sensor->scratch);
        sensor->readings++;
    }
    for (int i = 0; i < OUTPUTS; i++) {
        surprise[i] = y[i] - treeloop_dot(&C[i * STATES], sensor->own.x, STATES);
    }
    treeloop_correct(&sensor->own, surprise, OUTPUTS);
    if (sensor->awaited > 0) {
        sensor->awaited--;
    }
}

static void estimate(treeloop_plant *side, const double *y)
{
    treeloop_sensor *sensor = &side->sensor;

    if (side->step / TREELOOP_EVERY < TREELOOP_PASSED_OVER) {
        return; /* the measurement may show inputs from before treeloop_init */
    }
    if (sensor->readings) {
        treeloop_predict(&sensor->own, &side->actuator);
    }
    if (y) {
        correct_estimate(sensor, y);
    } else if (!TREELOOP_ZOOMS) { /* the modulo quantizer needs its readings in a row */
        sensor->awaited = TREELOOP_READINGS_TO_OBSERVE;
    }
}

/* A gap breaks the code if it is too long to bridge. The modulo quantizer bridges none. */
static void mind_the_gap(treeloop_plant *side, bool has_reading)
{
    treeloop_sensor *sensor = &side->sensor;

    if (has_reading) {
        sensor->gap = 0;
        return;
    }
    if (sensor->gap < BRIDGED_PACKETS) {
        sensor->gap++;
    } else {
        forget_estimate(sensor);
        side->is_broken = true;
    }
    if (!TREELOOP_ZOOMS) {
        side->is_broken = true;
    }
}

#if TREELOOP_CHECKED_STEPS

/* Break the code unless the first measurements fit x0 and the noise.
 *
 * Behind the modulo quantizer, a controller that wrongly assumes so would misplace every bin.
 */
static void check_the_start(treeloop_plant *side, const double *y)
{
    static const double A[STATES * STATES] = TREELOOP_STEP_A;
    static const double B[STATES * TREELOOP_STEP_B_COLUMNS] = TREELOOP_STEP_B;
    static const double X0[STATES] = TREELOOP_X0;
    static const double REACH[TREELOOP_CHECKED_STEPS * OUTPUTS] = TREELOOP_REACH;
    const double rounding = 1e-9;
    treeloop_sensor *sensor = &side->sensor;

    if (side->step >= TREELOOP_CHECKED_STEPS) {
        return;
    }
    if (side->step == 0) {
        memcpy(sensor->expected, X0, sizeof X0);
    } else {
        const double *u = treeloop_driving(&side->actuator, 1);
        treeloop_move(sensor->expected, A, B, u, TREELOOP_STEP_B_COLUMNS);
    }
    for (int i = 0; y && i < OUTPUTS; i++) {
        double expected = treeloop_dot(&C[i * STATES], sensor->expected, STATES);
        double reach = REACH[side->step * OUTPUTS + i] * (1 + rounding) + rounding * fabs(expected);
        if (fabs(y[i] - expected) > reach) {
            side->is_broken = true;
        }
    }
}

#endif

void treeloop_sensor_init(treeloop_sensor *sensor)
{
    forget_estimate(sensor);
    treeloop_quantizer_init(sensor);
}

bool treeloop_sense(treeloop_plant *side, const double *y, bool must_send)
{
    treeloop_sensor *sensor = &side->sensor;
    uint8_t symbol[TREELOOP_SYMBOL_BYTES];

    (void)must_send; /* no threshold holds a symbol back */
#if TREELOOP_CHECKED_STEPS
    check_the_start(side, y);
#endif
    if (side->step % TREELOOP_EVERY) {
        return false;
    }
    estimate(side, y);
    mind_the_gap(side, y != NULL);
    treeloop_quantizer_advance(sensor, side->step / TREELOOP_EVERY);
    if (side->is_broken) {
        treeloop_encode(&side->encoder, NULL, &side->frame);
        return y != NULL;
    }
    if (sensor->starts_afresh) {
        sensor->starts_afresh = false;
        side->encoder.memory = 0;
        treeloop_quantizer_restart(sensor, side->frame.start);
    }
    treeloop_quantize(side, y, symbol);
    treeloop_encode(&side->encoder, symbol, &side->frame);
    return y != NULL;
}

static float *narrowed(float *to, const double *from, int count)
{
    for (int i = 0; i < count; i++) {
        *to++ = (float)from[i];
    }
    return to;
}

/* This step's frame brings the state, and the code begins with the next. */
bool treeloop_sensor_restart(treeloop_plant *side)
{
    const double *on_their_way = treeloop_driving(&side->actuator, 0);
    treeloop_sensor *sensor = &side->sensor;
    double size = 0;

    for (int i = 0; i < STATES; i++) {
        size += fabs(sensor->own.x[i]);
    }
    if (sensor->awaited > 0 || !(size < LARGEST_FLOAT)) {
        return false;
    }
    float *next = narrowed(side->frame.start, sensor->own.x, STATES);
    next = narrowed(next, on_their_way, TREELOOP_INPUT_DELAY * INPUTS);
    if (TREELOOP_HOLDS) {
        narrowed(next, side->actuator.idle, INPUTS);
    }
    side->first_packet = side->step / TREELOOP_EVERY + 1;
    sensor->starts_afresh = true;
    return true;
}

#endif
