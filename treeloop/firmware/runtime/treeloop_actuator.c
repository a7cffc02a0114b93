/* Which input the plant gets, and the record of that for the controller.
 *
 * With the fallback "predict", the newest command acts for as long as it reaches, and then its
 * resting input. With "hold" or "zero", each command acts once. Whatever the commands say, the
 * resting input acts once their measurement is TREELOOP_TIMEOUT_STEPS old.
 */
#include <string.h>

#include "treeloop_parts.h"

enum { MOST_REPORTED_STEPS = 4096 };

static const double FIRST_RESTING[TREELOOP_INPUTS] = TREELOOP_RESTING_INPUT;
static const double ZERO[TREELOOP_INPUTS] = TREELOOP_ZERO_INPUT; /* within the input's limits */

static void copy_input(double *to, const double *from)
{
    memcpy(to, from, TREELOOP_INPUTS * sizeof *to);
}

static void widen_input(double *to, const float *from)
{
    for (int i = 0; i < TREELOOP_INPUTS; i++) {
        to[i] = (double)from[i];
    }
}

static bool are_equal(const double *first, const double *second)
{
    for (int i = 0; i < TREELOOP_INPUTS; i++) {
        if (first[i] != second[i]) {
            return false;
        }
    }
    return true;
}

void treeloop_actuator_init(treeloop_actuator *actuator)
{
    for (int i = 0; i < TREELOOP_RECENT_STEPS; i++) {
        copy_input(&actuator->recent[i * TREELOOP_INPUTS], FIRST_RESTING);
    }
    copy_input(actuator->idle, FIRST_RESTING);
    actuator->expires = TREELOOP_TIMEOUT_STEPS;
    treeloop_actuator_restart(actuator, 0);
}

/* Forget the commands of the last controller, of which a new one knows nothing. */
void treeloop_actuator_restart(treeloop_actuator *actuator, int64_t step)
{
    actuator->plan.rows = 0;
    actuator->plan.step = step - 1;
    actuator->confirmed = step;
    copy_input(actuator->resting, FIRST_RESTING);
    if (!TREELOOP_HOLDS) {
        copy_input(actuator->idle, FIRST_RESTING);
    }
}

void treeloop_follow(treeloop_actuator *actuator, const treeloop_command *command)
{
    int64_t measured = treeloop_measured(command);

    actuator->plan = *command;
    if (measured > actuator->confirmed) {
        actuator->confirmed = measured;
    }
}

/* Write the plan's input for this step and return its age, unless the plan has none. */
static int play(treeloop_command *plan, int64_t step, double *u)
{
    int64_t age = step - plan->step;

    if (plan->rows == 0 || age > TREELOOP_HORIZON || (TREELOOP_PREDICTS && age >= plan->rows)) {
        return TREELOOP_NO_COMMAND;
    }
    widen_input(u, plan->inputs[age < plan->rows ? age : plan->rows - 1]);
    if (!TREELOOP_PREDICTS) {
        plan->rows = 0; /* it is used up */
    }
    return (int)age;
}

static void record_age(treeloop_ages *ages, int age)
{
    treeloop_stretch *newest = ages->stretches;

    if (ages->count == 0 || newest->age != age) {
        if (ages->count < TREELOOP_STRETCHES) {
            ages->count++;
        }
        memmove(newest + 1, newest, (ages->count - 1u) * sizeof *newest);
        newest->age = (int16_t)age;
        newest->steps = 0;
    }
    if (newest->steps < MOST_REPORTED_STEPS) {
        newest->steps++;
    }
}

static void record_input(treeloop_actuator *actuator, const double *u)
{
    const int kept = (TREELOOP_RECENT_STEPS - 1) * TREELOOP_INPUTS;

    for (int i = 0; i < kept; i++) {
        actuator->recent[i] = actuator->recent[i + TREELOOP_INPUTS];
    }
    copy_input(&actuator->recent[kept], u);
}

int treeloop_apply(treeloop_actuator *actuator, int64_t step, float *u, bool *timed_out)
{
    double input[TREELOOP_INPUTS];

    copy_input(input, actuator->idle);
    int age = play(&actuator->plan, step, input);
    if (age != TREELOOP_NO_COMMAND) {
        actuator->expires = treeloop_measured(&actuator->plan) + TREELOOP_TIMEOUT_STEPS;
    }
    *timed_out = step >= actuator->expires;
    if (*timed_out) {
        copy_input(input, actuator->resting);
        age = are_equal(input, actuator->idle) ? TREELOOP_NO_COMMAND : TREELOOP_EXPIRED;
        copy_input(actuator->idle, input);
    } else if (age != TREELOOP_NO_COMMAND) {
        widen_input(actuator->resting, actuator->plan.resting);
        if (TREELOOP_PREDICTS) {
            copy_input(actuator->idle, actuator->resting);
        } else {
            copy_input(actuator->idle, TREELOOP_HOLDS ? input : ZERO);
        }
    }
    record_age(&actuator->ages, age);
    record_input(actuator, input);
    for (int i = 0; i < TREELOOP_INPUTS; i++) {
        u[i] = (float)input[i];
    }
    return *timed_out ? TREELOOP_NO_COMMAND : age;
}

/* Return the ages of the inputs before `step`, and forget those that the controller knows. */
const treeloop_ages *treeloop_report(treeloop_actuator *actuator, int64_t step)
{
    treeloop_ages *ages = &actuator->ages;
    int64_t unconfirmed = step - actuator->confirmed;
    int left = unconfirmed < MOST_REPORTED_STEPS ? (int)unconfirmed : MOST_REPORTED_STEPS;
    uint16_t kept = 0;

    while (left > 0 && kept < ages->count) {
        treeloop_stretch *stretch = &ages->stretches[kept++];
        if ((int)stretch->steps > left) {
            stretch->steps = (uint16_t)left;
        }
        left -= (int)stretch->steps;
    }
    ages->count = kept;
    return ages;
}

const double *treeloop_driving(const treeloop_actuator *actuator, int steps)
{
    return &actuator->recent[(TREELOOP_EVERY - steps) * TREELOOP_INPUTS];
}
