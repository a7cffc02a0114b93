# Builds the example over UDP, for Linux. For a chip, add the .c files of this folder to your project.
CFLAGS ?= -O2 -Wall -Wextra -pedantic

udp_plant: examples/udp/udp_plant.c $(wildcard treeloop_*.c treeloop_*.h)
	$(CC) -std=c99 $(CFLAGS) -I. -o $@ $(filter %.c,$^) $(LDFLAGS) -lm

.PHONY: clean
clean:
	rm -f udp_plant
