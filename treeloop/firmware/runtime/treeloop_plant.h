/* The plant's side of a real link: measurements in, and inputs out.
 *
 * At each step, call treeloop_measure and send its frame, pass whatever arrives to
 * treeloop_receive, and then call treeloop_actuate. It has no heap, clock or radio, and no
 * variables of its own. Never call one of these while another runs, as from an interrupt.
 *
 * All sizes are fixed. treeloop_constants.h begins with their values:
 *
 *   TREELOOP_STATE_BYTES     the most that a treeloop_plant takes
 *   TREELOOP_FRAME_BYTES     of a buffer for a frame
 *   TREELOOP_COMMAND_BYTES   of a buffer for a command
 *   TREELOOP_OUTPUTS         the floats in y
 *   TREELOOP_INPUTS          the floats in u
 *
 * For a plant of a few states, the calls take about 600 bytes of stack.
 */
#ifndef TREELOOP_PLANT_H
#define TREELOOP_PLANT_H

#include "treeloop_state.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Begin at step 0. `key` is the secret that the controller's side has too.
 *
 * `random` must differ at every start, or a recording of an earlier run could drive the plant. Take
 * it from the chip's hardware generator, or from a count of starts that survives a loss of power.
 * Neither rand() nor the time since reset will do.
 */
void treeloop_init(treeloop_plant *side, const uint8_t key[32], uint32_t random);

/* Write this step's frame for the measurement y. Return its size, or 0 if the step sends nothing.
 *
 * NULL means that there is no reading. So does one that is not a number, or that plant.state_limit
 * rules out. With a plant.D, y includes D times the input that acted in the step before.
 * A second call within a step is ignored.
 */
size_t treeloop_measure(treeloop_plant *side, const float *y, uint8_t *frame);

/* Take in a datagram whenever one comes. Return whether it is of use. Any bytes are safe. */
bool treeloop_receive(treeloop_plant *side, const uint8_t *command, size_t size);

/* Write the input to apply now, which ends the step.
 *
 * Without this step's command, it is what an earlier one predicted, or the fallback. Before the
 * first command it is TREELOOP_RESTING_INPUT, which holds the set point and so need not be zero.
 */
void treeloop_actuate(treeloop_plant *side, float *u);

/* Return whether it is time for treeloop_actuate, so many microseconds after the measurement.
 *
 * That is after the scenario's controller.wait_s. Without a wait it is when the command has come,
 * or else when the step is nearly over. No wait is longer than 71 minutes.
 */
bool treeloop_is_due(const treeloop_plant *side, uint32_t elapsed_us);

/* With channel.packet_bits, send a frame's TREELOOP_PACKETS packets in its place.
 *
 * This writes the last frame's packet of that index, from 0, and returns its size.
 */
size_t treeloop_packet(const treeloop_plant *side, int index, uint8_t *packet);

#ifdef __cplusplus
}
#endif

#endif
