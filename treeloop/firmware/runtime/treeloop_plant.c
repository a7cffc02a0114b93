/* The calls of treeloop_plant.h, and the session behind them.
 *
 * In a session the two sides share the state of the code. Every tag covers its number, into which
 * each side has put a random number. While none works, this side *calls*: any controller with the
 * key may then request a new one.
 */
#include <math.h>
#include <string.h>

#include "treeloop_parts.h"

enum { ANSWERABLE_STEPS = 256 }; /* beyond a round trip, a request may answer so old a frame */
enum { START_PACKETS = 8 };      /* a new session waits for so many more, and then calls */
enum { LATE_IN_A_ROW = 16 };     /* fewer commands may be late by chance */

void treeloop_init(treeloop_plant *side, const uint8_t key[32], uint32_t random)
{
    memset(side, 0, sizeof *side);
    treeloop_hash_key(&side->key, key);
    side->command_age = TREELOOP_NO_COMMAND;
    side->session = random;
    side->starts = true;
#if TREELOOP_HAS_CODE
    treeloop_sensor_init(&side->sensor);
#endif
    treeloop_actuator_init(&side->actuator);
}

static bool calls(const treeloop_plant *side)
{
    return side->step >= side->calls_from;
}

/* Frames */

/* Write the measurement without D u. Return false if no state within its limit can give it. */
static bool take_reading(const treeloop_plant *side, const float *y, double *reading)
{
    static const double D[TREELOOP_OUTPUTS * TREELOOP_INPUTS] = TREELOOP_D;
    static const double LIMIT[TREELOOP_OUTPUTS] = TREELOOP_READING_LIMITS;

    for (int i = 0; i < TREELOOP_OUTPUTS; i++) {
        reading[i] = (double)y[i];
        if (TREELOOP_HAS_D) {
            const double *acting = treeloop_driving(&side->actuator, 1);
            reading[i] -= treeloop_dot(&D[i * TREELOOP_INPUTS], acting, TREELOOP_INPUTS);
        }
        if (!(fabs(reading[i]) <= LIMIT[i])) { /* so that NaN is ruled out too */
            return false;
        }
    }
    return true;
}

/* Return whether the controller needs a frame that a threshold might hold back. */
static bool must_send(const treeloop_plant *side)
{
    bool is_call_due = calls(side) && (side->step - side->calls_from) % TREELOOP_PATIENCE == 0;
    bool has_news = side->starts || side->has_request || side->skew || side->is_broken;

    return is_call_due || has_news || side->is_probed;
}

/* Begin the requested session with this step's frame, unless it needs a state not yet known. */
static void grant_request(treeloop_plant *side)
{
    if (!treeloop_sensor_restart(side)) {
        return;
    }
    treeloop_actuator_restart(&side->actuator, side->step);
    side->session ^= side->request.random;
    side->starts = true;
    side->is_broken = false;
    side->calls_from = side->step + (START_PACKETS + 1) * TREELOOP_EVERY + TREELOOP_ROUND_TRIP;
    side->skew = 0;
    side->late_in_a_row = 0;
    memset(side->held, 0, sizeof side->held);
}

/* Complete the frame whose bits the sensor has written. */
static void complete_frame(treeloop_plant *side)
{
    treeloop_frame *frame = &side->frame;
    bool has_missed_its_start = calls(side) && side->first_packet > 0;

    frame->step = side->step;
    frame->session = side->session;
    frame->calls = calls(side);
    frame->starts = side->starts && !side->is_broken && !has_missed_its_start;
    frame->is_broken = side->is_broken;
    frame->skew = frame->calls ? 0 : side->skew;
#if TREELOOP_HAS_CODE
    frame->packets_since_start = (uint16_t)(side->step / TREELOOP_EVERY + 1 - side->first_packet);
#endif
    treeloop_add_ages(frame, treeloop_report(&side->actuator, side->step));
    side->skew = 0;
    side->is_probed = false;
}

size_t treeloop_measure(treeloop_plant *side, const float *y, uint8_t *frame)
{
    double reading[TREELOOP_OUTPUTS];

    if (side->has_measured) {
        return 0;
    }
    side->has_measured = true;
    bool has_reading = y && take_reading(side, y, reading);
    bool is_needed = TREELOOP_HAS_THRESHOLD && must_send(side);
    if (!treeloop_sense(side, has_reading ? reading : NULL, is_needed)) {
        return 0;
    }
    if (side->has_request && (side->request.is_own || calls(side))) {
        grant_request(side);
    }
    side->has_request = false;
    complete_frame(side);
    side->has_frame = true;
    return treeloop_pack(&side->frame, TREELOOP_WHOLE, &side->key, frame);
}

size_t treeloop_packet(const treeloop_plant *side, int index, uint8_t *packet)
{
    if (!side->has_frame || index < 0 || index >= TREELOOP_PACKETS) {
        return 0;
    }
    return treeloop_pack(&side->frame, index, &side->key, packet);
}

/* Commands */

/* Return the place in the ring for the command of so many steps ahead. */
static int place_of(const treeloop_plant *side, int ahead)
{
    int place = (int)side->place + ahead;

    return place > TREELOOP_MOST_EARLY ? place - (TREELOOP_MOST_EARLY + 1) : place;
}

static bool is_held(const treeloop_plant *side, int ahead)
{
    return ahead >= 0 && ahead <= TREELOOP_MOST_EARLY && side->held[place_of(side, ahead)].rows;
}

static void follow(treeloop_plant *side, const treeloop_command *command)
{
    treeloop_follow(&side->actuator, command);
    if (command->has_ack) {
        int64_t packets = command->step / TREELOOP_EVERY + 1;
        treeloop_forget_before(&side->encoder, packets - command->undecoded);
    }
}

/* Have the next frame say so if commands come earlier or later than the scenario allows. */
static void note_age(treeloop_plant *side, int age)
{
    int lateness = age - TREELOOP_MOST_COMMAND_DELAY;

    if (lateness <= 0) {
        int skew = age - TREELOOP_LEAST_COMMAND_DELAY;
        side->skew = (int16_t)(skew < 0 ? skew : 0);
        side->late_in_a_row = 0;
        return;
    }
    if (side->late_in_a_row == 0 || lateness < side->least_lateness) {
        side->least_lateness = (int16_t)lateness;
    }
    if (++side->late_in_a_row == LATE_IN_A_ROW) {
        side->skew = side->least_lateness;
        side->late_in_a_row = 0;
    }
}

static bool take_command(treeloop_plant *side, const uint8_t *bytes, size_t size)
{
    treeloop_command *command = &side->incoming;

    if (!treeloop_unpack_command(bytes, size, side->step, command)) {
        return false;
    }
    treeloop_unsent unsent = {&side->key, TREELOOP_COMMAND, side->session, command->step};
    if (side->starts && side->first_packet == 0) { /* only the first to answer may join */
        unsent.session ^= command->joins;
    }
    if (!treeloop_verifies(bytes, size, &unsent) || treeloop_measured(command) > side->step) {
        return false;
    }
    int age = (int)(side->step - command->step);
    if (command->step <= side->actuator.plan.step || is_held(side, -age)) {
        return false;
    }
    side->session = unsent.session;
    side->starts = false;
    if (-age > TREELOOP_MOST_EARLY) { /* the controller has lost count of the steps */
        side->is_broken = true;
        return false;
    }
    side->calls_from = side->step + 1 + TREELOOP_PATIENCE;
    side->is_probed = side->is_probed || command->probes;
    side->has_received = true;
    note_age(side, age);
    if (age < 0) {
        side->held[place_of(side, -age)] = *command;
    } else {
        follow(side, command);
    }
    return true;
}

/* Keep a request if it answers a recent frame, and would end no session that works. */
static bool take_request(treeloop_plant *side, const uint8_t *bytes,
                         const treeloop_request *request)
{
    treeloop_unsent unsent = {&side->key, TREELOOP_REQUEST, side->session, request->step};
    int64_t age = side->step - request->step;
    bool is_recent = age >= 0 && age <= ANSWERABLE_STEPS + TREELOOP_ROUND_TRIP;
    bool is_welcome = request->is_own || calls(side);

    if (!is_recent || !is_welcome || !treeloop_verifies(bytes, TREELOOP_REQUEST_BYTES, &unsent)) {
        return false;
    }
    side->request = *request;
    side->has_request = true;
    return true;
}

/* A datagram has a command, a request, or a request and then a command. */
bool treeloop_receive(treeloop_plant *side, const uint8_t *command, size_t size)
{
    treeloop_request request;
    bool is_of_use = false;

    if (size == 0) {
        return false;
    }
    if (treeloop_unpack_request(command, size, side->step, &request)) {
        is_of_use = take_request(side, command, &request);
        command += TREELOOP_REQUEST_BYTES;
        size -= TREELOOP_REQUEST_BYTES;
    }
    if (take_command(side, command, size)) {
        is_of_use = true;
    }
    if (!is_of_use) {
        side->dropped++;
    }
    return is_of_use;
}

/* Inputs */

bool treeloop_is_due(const treeloop_plant *side, uint32_t elapsed_us)
{
    int64_t due = side->step - TREELOOP_LEAST_COMMAND_DELAY;
    bool has_command = side->actuator.plan.step >= due || is_held(side, 0);
    bool can_act = has_command || (TREELOOP_ACTS_ON_ARRIVAL && side->has_received);

    return elapsed_us >= TREELOOP_LONGEST_WAIT_US || (can_act && !TREELOOP_KEEPS_A_WAIT);
}

void treeloop_actuate(treeloop_plant *side, float *u)
{
    treeloop_measure(side, NULL, NULL); /* in case that this step has had no reading */
    if (is_held(side, 0)) {
        follow(side, &side->held[side->place]);
        side->held[side->place].rows = 0;
    }
    side->place = (uint16_t)place_of(side, 1);
    side->command_age = (int16_t)treeloop_apply(&side->actuator, side->step, u, &side->timed_out);
    side->step++;
    side->has_measured = false;
    side->has_frame = false;
    side->has_received = false;
}
