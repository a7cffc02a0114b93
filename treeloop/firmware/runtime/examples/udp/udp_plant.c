/* The scenario's plant, simulated, and controlled over UDP. ../../README.md says how to run it.
 *
 * For real hardware, read its sensors and drive its motor in the place of `sense` and `drive`,
 * and drop `move_the_plant`.
 */
#define _POSIX_C_SOURCE 200809L

#include <getopt.h>
#include <math.h>
#include <netdb.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#include "treeloop_plant.h"

enum { STATES = TREELOOP_PLANT_STATES, INPUTS = TREELOOP_INPUTS, OUTPUTS = TREELOOP_OUTPUTS };
enum { NOISES = TREELOOP_PLANT_NOISES, INPUTS_ON_THEIR_WAY = TREELOOP_INPUT_DELAY * INPUTS };
enum { FAILED = 1, BAD_INPUT = 2, LOST_THE_PLANT = 3 }; /* the exit codes */

static void quit(int code, const char *message)
{
    fprintf(stderr, "%s\n", message);
    exit(code);
}

/* The simulated plant: the scenario's linear model, under uniform noise of its variance */

static double x[STATES] = TREELOOP_PLANT_X0;
static double inputs[INPUTS_ON_THEIR_WAY + INPUTS]; /* oldest first, from the one that acts */

static double dot(const double *a, const double *b, int count)
{
    double sum = 0;

    for (int i = 0; i < count; i++) {
        sum += a[i] * b[i];
    }
    return sum;
}

static void draw_noise(double *noise, int count)
{
    for (int i = 0; i < count; i++) {
        noise[i] = sqrt(3) * (2.0 * rand() / RAND_MAX - 1);
    }
}

static void sense(float *y)
{
    static const double C[] = TREELOOP_PLANT_C, D[] = TREELOOP_D, N[] = TREELOOP_PLANT_N;
    double v[OUTPUTS];

    draw_noise(v, OUTPUTS);
    for (int i = 0; i < OUTPUTS; i++) {
        double exact = dot(&C[i * STATES], x, STATES) + dot(&D[i * INPUTS], inputs, INPUTS);
        y[i] = (float)(exact + dot(&N[i * OUTPUTS], v, OUTPUTS));
    }
}

static void drive(const float *u)
{
    memmove(inputs, inputs + INPUTS, sizeof inputs - INPUTS * sizeof *inputs);
    for (int i = 0; i < INPUTS; i++) {
        inputs[INPUTS_ON_THEIR_WAY + i] = (double)u[i];
    }
}

static void move_the_plant(void)
{
    static const double A[] = TREELOOP_PLANT_A, B[] = TREELOOP_PLANT_B, G[] = TREELOOP_PLANT_G;
    static const double LIMITS[] = TREELOOP_PLANT_LIMITS;
    double next[STATES], w[NOISES];

    draw_noise(w, NOISES);
    for (int i = 0; i < STATES; i++) {
        next[i] = dot(&A[i * STATES], x, STATES) + dot(&G[i * NOISES], w, NOISES);
        next[i] += dot(&B[i * TREELOOP_PLANT_B_COLUMNS], inputs, TREELOOP_PLANT_B_COLUMNS);
        if (fabs(next[i]) > LIMITS[i]) {
            quit(LOST_THE_PLANT, "the plant was lost");
        }
    }
    memcpy(x, next, sizeof x);
}

/* The key and the random number */

static bool scan_key(FILE *text, uint8_t *key)
{
    char rest;

    for (int i = 0; i < TREELOOP_KEY_BYTES; i++) {
        if (fscanf(text, "%2hhx", &key[i]) != 1) {
            return false;
        }
    }
    return fscanf(text, " %c", &rest) == EOF;
}

/* Take the key that a ControllerSide takes: that of TREELOOP_KEY, or else of the user's file. */
static void find_key(uint8_t *key)
{
    char *given = getenv("TREELOOP_KEY"), *folder = getenv("XDG_CONFIG_HOME");
    char *home = getenv("HOME"), path[4096];

    if (folder && *folder) {
        snprintf(path, sizeof path, "%s/treeloop/key", folder);
    } else {
        snprintf(path, sizeof path, "%s/.config/treeloop/key", home ? home : "");
    }
    FILE *text = given ? fmemopen(given, strlen(given), "r") : fopen(path, "r");
    if (!text || !scan_key(text, key)) {
        quit(BAD_INPUT, "no key of 64 hexadecimal digits. Give both sides one TREELOOP_KEY, which "
                        "`treeloop key` prints");
    }
    fclose(text);
}

static uint32_t fresh_random(void)
{
    FILE *source = fopen("/dev/urandom", "rb");
    uint32_t number = 0;

    if (!source || fread(&number, sizeof number, 1, source) != 1) {
        quit(FAILED, "cannot read /dev/urandom");
    }
    fclose(source);
    return number;
}

/* The link and the clock */

static treeloop_plant side;
static int udp;
static double speed = 1;

static void connect_to(const char *host, const char *port)
{
    struct addrinfo wanted = {.ai_family = AF_INET, .ai_socktype = SOCK_DGRAM}, *found;

    if (getaddrinfo(host, port, &wanted, &found)) {
        quit(BAD_INPUT, "cannot find that --host and --port");
    }
    udp = socket(AF_INET, SOCK_DGRAM, 0);
    if (connect(udp, found->ai_addr, found->ai_addrlen)) {
        quit(FAILED, "cannot reach that --host");
    }
    freeaddrinfo(found);
}

/* Return the plant's time. */
static double now_s(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return speed * ((double)now.tv_sec + 1e-9 * (double)now.tv_nsec);
}

/* Take in a datagram if one has come, or else pause for a moment. */
static void listen_briefly(void)
{
    static uint8_t command[TREELOOP_COMMAND_BYTES];
    const struct timespec moment = {.tv_nsec = 50000};
    struct pollfd waiting = {.fd = udp, .events = POLLIN};
    ssize_t size = poll(&waiting, 1, 0) > 0 ? recv(udp, command, sizeof command, 0) : 0;

    if (size > 0) {
        treeloop_receive(&side, command, (size_t)size);
    } else {
        nanosleep(&moment, NULL);
    }
}

/* Send a measurement, and return at the end of its step. What cannot be sent is one more loss. */
static void run_step(const float *y)
{
    static uint8_t frame[TREELOOP_FRAME_BYTES];
    double began_s = now_s();
    float u[INPUTS];

    if (treeloop_measure(&side, y, frame)) {
        for (int i = 0; i < TREELOOP_PACKETS; i++) {
            send(udp, frame, treeloop_packet(&side, i, frame), 0);
        }
    }
    while (!treeloop_is_due(&side, (uint32_t)fmin(1e6 * (now_s() - began_s), UINT32_MAX))) {
        listen_briefly();
    }
    treeloop_actuate(&side, u);
    drive(u);
    while (now_s() - began_s < TREELOOP_DT_S) {
        listen_briefly();
    }
}

static void control(long steps)
{
    static const char *const NAMES[] = TREELOOP_OUTPUT_NAMES;
    float lowest[OUTPUTS] = {0}, highest[OUTPUTS] = {0};
    long missed = 0;
    float y[OUTPUTS];

    printf("holding %s still until the controller answers\n", TREELOOP_NAME);
    fflush(stdout);
    while (side.command_age < 0) {
        sense(y);
        run_step(y);
    }
    for (long step = 0; step < steps; step++) {
        move_the_plant();
        sense(y);
        run_step(y);
        missed += side.command_age < 0 || side.command_age > TREELOOP_MOST_COMMAND_DELAY;
        for (int i = 0; i < OUTPUTS; i++) {
            lowest[i] = step == 0 || y[i] < lowest[i] ? y[i] : lowest[i];
            highest[i] = step == 0 || y[i] > highest[i] ? y[i] : highest[i];
        }
    }
    for (int i = 0; i < OUTPUTS; i++) {
        printf("%s read from %.4g to %.4g\n", NAMES[i], (double)lowest[i], (double)highest[i]);
    }
    printf("%ld of %ld steps had no command of their own\n", missed, steps);
}

int main(int count, char **arguments)
{
    static const struct option OPTIONS[] = {
        {"host", required_argument, NULL, 'h'},  {"port", required_argument, NULL, 'p'},
        {"steps", required_argument, NULL, 'n'}, {"speed", required_argument, NULL, 's'},
        {"help", no_argument, NULL, 'u'},        {NULL, 0, NULL, 0},
    };
    const char *usage = "udp_plant [--host 127.0.0.1] [--port 47800] [--steps 400] [--speed 1]";
    const char *host = "127.0.0.1", *port = "47800";
    long steps = 400;
    uint8_t key[TREELOOP_KEY_BYTES];
    int option;

    while ((option = getopt_long(count, arguments, "", OPTIONS, NULL)) != -1) {
        switch (option) {
        case 'h':
            host = optarg;
            break;
        case 'p':
            port = optarg;
            break;
        case 'n':
            steps = atol(optarg);
            break;
        case 's':
            speed = atof(optarg);
            break;
        case 'u':
            puts(usage);
            return 0;
        default:
            quit(BAD_INPUT, usage);
        }
    }
    if (optind < count || steps <= 0 || !(speed > 0) || atol(port) <= 0 || atol(port) > 65535) {
        quit(BAD_INPUT, usage);
    }
    find_key(key);
    connect_to(host, port);
    treeloop_init(&side, key, fresh_random());
    control(steps);
    return 0;
}
