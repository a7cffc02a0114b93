/* The least firmware that makes every call. It is never run, but only linked for its size. */
#include "treeloop_plant.h"

static treeloop_plant side;
static uint8_t key[32], frame[TREELOOP_FRAME_BYTES], command[TREELOOP_COMMAND_BYTES];
static float y[TREELOOP_OUTPUTS], u[TREELOOP_INPUTS];
static volatile uint32_t port;

void reset(void)
{
    treeloop_init(&side, key, port);
    for (;;) {
        port = treeloop_measure(&side, y, frame);
        while (!treeloop_is_due(&side, port)) {
            treeloop_receive(&side, command, port);
        }
        treeloop_actuate(&side, u);
    }
}
