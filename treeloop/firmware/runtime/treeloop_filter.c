/* The arithmetic of a Kalman filter from one packet to the next. Matrices lie row by row.
 *
 * Its first gains are worked out here, since a table of them could take megabytes. Sums run in the
 * order of Python's, so a restart sends the very same state. The controller does not rely on that:
 * it allows for rounding.
 */
#include <math.h>
#include <string.h>

#include "treeloop_parts.h"

/* Return the sum of a[i] * b[i * stride]. With a stride, b is a column of a matrix. */
static double strided_dot(const double *a, const double *b, int stride, int count)
{
    double sum = a[0] * b[0];

    for (int i = 1; i < count; i++) {
        sum += a[i] * b[i * stride];
    }
    return sum;
}

double treeloop_dot(const double *a, const double *b, int count)
{
    return strided_dot(a, b, 1, count);
}

#if TREELOOP_HAS_CODE

enum { STATES = TREELOOP_STATES };

static const double A[STATES * STATES] = TREELOOP_A;
static const double B[STATES * TREELOOP_B_COLUMNS] = TREELOOP_B;
static const double W[STATES * STATES] = TREELOOP_W;
static const double X0[STATES] = TREELOOP_X0;

void treeloop_move(double *x, const double *a, const double *b, const double *u, int count)
{
    double next[STATES];

    for (int i = 0; i < STATES; i++) {
        next[i] = treeloop_dot(&a[i * STATES], x, STATES) + treeloop_dot(&b[i * count], u, count);
    }
    memcpy(x, next, sizeof next);
}

void treeloop_filter_init(treeloop_filter *filter, const double *variances)
{
    memset(filter, 0, sizeof *filter);
    for (int i = 0; i < STATES; i++) {
        filter->x[i] = X0[i];
        filter->P[i][i] = variances[i];
    }
}

void treeloop_predict(treeloop_filter *filter, const treeloop_actuator *actuator)
{
    treeloop_move(filter->x, A, B, treeloop_driving(actuator, TREELOOP_EVERY), TREELOOP_B_COLUMNS);
}

void treeloop_correct(treeloop_filter *filter, const double *surprise, int outputs)
{
    const double *gain = (const double *)filter->gain;

    for (int i = 0; i < STATES; i++) {
        filter->x[i] += strided_dot(surprise, &gain[i], STATES, outputs);
    }
}

static void subtract_multiple(double *row, double factor, const double *other, int count)
{
    for (int i = 0; i < count; i++) {
        row[i] -= factor * other[i];
    }
}

/* Replace X by the solution of S * solution = X, by Gauss-Jordan elimination. */
static void solve(double S[][TREELOOP_OUTPUTS], double X[][STATES], int rows)
{
    for (int pivot = 0; pivot < rows; pivot++) {
        for (int i = 0; i < rows; i++) {
            if (i != pivot) {
                double factor = S[i][pivot] / S[pivot][pivot];
                subtract_multiple(S[i], factor, S[pivot], rows);
                subtract_multiple(X[i], factor, X[pivot], STATES);
            }
        }
    }
    for (int i = 0; i < rows; i++) {
        for (int j = 0; j < STATES; j++) {
            X[i][j] /= S[i][i];
        }
    }
}

/* The gain is L = P C' / S, where S = C P C' + R. */
static void find_gain(treeloop_filter *filter, const treeloop_outputs *model, treeloop_scratch *s)
{
    double(*CP)[STATES] = filter->gain;

    for (int i = 0; i < model->outputs; i++) {
        for (int j = 0; j < STATES; j++) {
            CP[i][j] = treeloop_dot(&model->C[i * STATES], filter->P[j], STATES);
        }
        for (int j = 0; j < model->outputs; j++) {
            s->S[i][j] = treeloop_dot(CP[i], &model->C[j * STATES], STATES) + s->R[i][j];
        }
        s->S[i][i] += 1e-14 * fabs(s->S[i][i]) + 1e-200; /* exact outputs can make S singular */
    }
    solve(s->S, CP, model->outputs);
}

/* P becomes F P F' + (A L) R (A L)' + W, where F = A - A L C. Rounding leaves that positive. */
static void move_covariance(treeloop_filter *filter, const treeloop_outputs *model,
                            treeloop_scratch *s)
{
    const int outputs = model->outputs;

    for (int i = 0; i < STATES; i++) {
        for (int j = 0; j < outputs; j++) {
            s->AL[i][j] = treeloop_dot(&A[i * STATES], filter->gain[j], STATES);
        }
        for (int j = 0; j < STATES; j++) {
            s->F[i][j] = A[i * STATES + j] - strided_dot(s->AL[i], &model->C[j], STATES, outputs);
        }
        for (int j = 0; j < STATES; j++) {
            s->FP[i][j] = treeloop_dot(s->F[i], filter->P[j], STATES);
        }
    }
    for (int i = 0; i < STATES; i++) {
        double ALR[TREELOOP_OUTPUTS] = {0};
        for (int j = 0; j < outputs; j++) {
            ALR[j] = treeloop_dot(s->AL[i], s->R[j], outputs);
        }
        for (int j = 0; j <= i; j++) {
            double from_error = treeloop_dot(s->FP[i], s->F[j], STATES);
            double from_sensor = treeloop_dot(ALR, s->AL[j], outputs);
            filter->P[i][j] = filter->P[j][i] = from_error + from_sensor + W[i * STATES + j];
        }
    }
}

void treeloop_next_gain(treeloop_filter *filter, const treeloop_outputs *model,
                        const double *rounding, treeloop_scratch *scratch)
{
    for (int i = 0; i < model->outputs; i++) {
        for (int j = 0; j < model->outputs; j++) {
            scratch->R[i][j] = model->V[i * model->outputs + j];
        }
        scratch->R[i][i] += rounding[i];
    }
    find_gain(filter, model, scratch);
    move_covariance(filter, model, scratch);
}

#endif
