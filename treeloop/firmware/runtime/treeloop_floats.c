/* The sensor of plain packets: the outputs as IEEE floats, unless a threshold holds them back. */
#include <math.h>
#include <string.h>

#include "treeloop_parts.h"

#if !TREELOOP_HAS_CODE

enum { FLOAT_BYTES = TREELOOP_FLOAT_BITS / 8 };

#if TREELOOP_FLOAT_BITS == 16

typedef uint16_t float_bits;

/* IEEE's binary16, which C lacks. Its first 2048 values lie 2^-24 apart, and each further 1024
 * twice as far as those before.
 */
static float_bits bits_of(double value)
{
    double spacings = fabs(value) * 0x1p24;
    long doublings = 0;

    while (spacings >= 2048) {
        spacings *= 0.5;
        doublings++;
    }
    return (float_bits)((signbit(value) ? 0x8000 : 0) + 1024 * doublings + lrint(spacings));
}

#else

#if TREELOOP_FLOAT_BITS == 32
typedef float sent_float;
typedef uint32_t float_bits;
#else
typedef double sent_float;
typedef uint64_t float_bits;
#endif

static float_bits bits_of(double value)
{
    sent_float rounded = (sent_float)value;
    float_bits bits;

    memcpy(&bits, &rounded, sizeof bits);
    return bits;
}

#endif

static void pack(const double *y, uint8_t *symbol)
{
    for (int i = 0; i < TREELOOP_OUTPUTS; i++) {
        double value = y[i];
        if (fabs(value) > TREELOOP_LARGEST_FLOAT) {
            value = value > 0 ? TREELOOP_LARGEST_FLOAT : -TREELOOP_LARGEST_FLOAT;
        }
        float_bits bits = bits_of(value);
        for (int j = 0; j < FLOAT_BYTES; j++) {
            symbol[i * FLOAT_BYTES + j] = (uint8_t)(bits >> 8 * j);
        }
    }
}

static bool is_held_back(const treeloop_sensor *sensor, const double *y, int64_t step)
{
    static const double THRESHOLD[TREELOOP_OUTPUTS] = TREELOOP_THRESHOLD;

    if (!TREELOOP_HAS_THRESHOLD || step >= sensor->send_by) {
        return false;
    }
    for (int i = 0; i < TREELOOP_OUTPUTS; i++) {
        if (fabs(y[i] - sensor->last_sent[i]) > THRESHOLD[i]) {
            return false;
        }
    }
    return true;
}

bool treeloop_sense(treeloop_plant *side, const double *y, bool must_send)
{
    treeloop_sensor *sensor = &side->sensor;
    uint8_t symbol[TREELOOP_SYMBOL_BYTES];

    if (must_send) {
        sensor->send_by = 0;
    }
    if (side->step % TREELOOP_EVERY) {
        return false;
    }
    if (!y) {
        treeloop_encode(&side->encoder, NULL, &side->frame);
        return false;
    }
    pack(y, symbol);
    treeloop_encode(&side->encoder, symbol, &side->frame);
    if (is_held_back(sensor, y, side->step)) {
        return false;
    }
    memcpy(sensor->last_sent, y, sizeof sensor->last_sent);
    sensor->send_by = side->step + TREELOOP_HEARTBEAT_STEPS;
    return true;
}

/* Floats need no earlier packet, so this step's is the first. */
bool treeloop_sensor_restart(treeloop_plant *side)
{
    side->first_packet = side->step / TREELOOP_EVERY;
    return true;
}

#endif
