/* From the symbols in memory to a packet's bits.
 *
 * A tree code sends the newest symbol, and then parity bits. Each of those is the sum, modulo 2, of
 * a fixed choice of bits from all symbols in memory. So later packets make up for a lost one.
 * A plain packet is just the symbols in memory.
 */
#include <string.h>

#include "treeloop_parts.h"

#if TREELOOP_HAS_CODE

enum { PARITY_BITS = TREELOOP_CODED_BITS - TREELOOP_SOURCE_BITS };

/* For each parity bit, which bits of the memory it sums. */
static const uint8_t SUMMED[PARITY_BITS * TREELOOP_MEMORY * TREELOOP_SYMBOL_BYTES] = TREELOOP_SUMS;

static int parity(const treeloop_encoder *encoder, int index)
{
    const uint8_t *memory = (const uint8_t *)encoder->symbols;
    const uint8_t *summed = &SUMMED[(size_t)index * sizeof encoder->symbols];
    int sums = 0; /* one for each place in a byte */

    for (int i = 0; i < encoder->memory * TREELOOP_SYMBOL_BYTES; i++) {
        sums ^= memory[i] & summed[i];
    }
    sums ^= sums >> 4;
    sums ^= sums >> 2;
    sums ^= sums >> 1;
    return sums & 1;
}

static void write_bits(const treeloop_encoder *encoder, uint8_t *bits)
{
    memcpy(bits, encoder->symbols[0], TREELOOP_SYMBOL_BYTES);
    for (int i = 0; i < PARITY_BITS; i++) {
        int place = TREELOOP_SOURCE_BITS + i;
        bits[place / 8] |= (uint8_t)(parity(encoder, i) << place % 8);
    }
}

#else

static void write_bits(const treeloop_encoder *encoder, uint8_t *bits)
{
    memcpy(bits, encoder->symbols, encoder->memory * sizeof encoder->symbols[0]);
}

#endif

void treeloop_encode(treeloop_encoder *encoder, const uint8_t *symbol, treeloop_frame *frame)
{
    uint8_t *memory = (uint8_t *)encoder->symbols;

    if (encoder->memory >= TREELOOP_MEMORY) { /* the oldest leaves unacknowledged */
        encoder->memory = TREELOOP_MEMORY - 1;
    }
    for (int i = (int)encoder->memory * TREELOOP_SYMBOL_BYTES - 1; i >= 0; i--) {
        memory[i + TREELOOP_SYMBOL_BYTES] = memory[i];
    }
    frame->memory = encoder->memory;
    encoder->memory++;
    encoder->packets++;
    memset(frame->bits, 0, sizeof frame->bits);
    if (symbol) {
        memcpy(memory, symbol, TREELOOP_SYMBOL_BYTES);
        write_bits(encoder, frame->bits);
    } else {
        memset(memory, 0xFF, TREELOOP_SYMBOL_BYTES); /* as floats, not a number */
    }
}

void treeloop_forget_before(treeloop_encoder *encoder, int64_t packet)
{
    int64_t kept = encoder->packets - packet;

    if (kept >= 0 && kept < encoder->memory) {
        encoder->memory = (uint16_t)kept;
    }
}
