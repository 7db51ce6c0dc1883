/* The ceiling for the spots workload: bare Levenberg-Marquardt, vectorised across fits, with a
   fixed number of evaluations and no safeguards. The count must be a multiple of LANES. */
#include <math.h>

enum { LANES = 32, N = 5, SIDE = 5, M = SIDE * SIDE };
#define EACH_LANE _Pragma("omp simd") for (int l = 0; l < LANES; l++)

static void step(double p[N][LANES], const double pixels[M][LANES], double damping) {
    double gram[N + 1][N + 1][LANES] = {0}, inverse_width[LANES];
    EACH_LANE inverse_width[l] = 1 / p[3][l];
    for (int k = 0; k < M; k++) EACH_LANE {
        double u = (k / SIDE - p[1][l]) * inverse_width[l], v = (k % SIDE - p[2][l]) * inverse_width[l];
        double squared = u * u + v * v, bell = exp(-squared / 2);
        double slope = p[0][l] * bell * inverse_width[l];
        double misfit = p[0][l] * bell + p[4][l] - pixels[k][l];
#define ADD(i, j, a, b) gram[i][j][l] += (a) * (b);
#define ROW(i, a) ADD(i, 0, a, bell) ADD(i, 1, a, slope * u) ADD(i, 2, a, slope * v)
        ADD(0, 0, bell, bell) ADD(1, 0, slope * u, bell) ADD(1, 1, slope * u, slope * u)
        ROW(2, slope * v) ROW(3, slope * squared) ROW(4, 1) ROW(5, misfit)
        ADD(3, 3, slope * squared, slope * squared) ADD(4, 3, 1, slope * squared) ADD(4, 4, 1, 1)
        ADD(5, 3, misfit, slope * squared) ADD(5, 4, misfit, 1)
    }
    for (int j = 0; j < N; j++) EACH_LANE gram[j][j][l] *= 1 + damping;
    for (int j = 0; j < N; j++) {
        EACH_LANE gram[j][j][l] = 1 / gram[j][j][l];
        for (int i = j + 1; i <= N; i++)
            for (int k = j + 1; k <= i && k < N; k++)
                EACH_LANE gram[i][k][l] -= gram[i][j][l] * gram[k][j][l] * gram[j][j][l];
    }
    for (int j = N - 1; j >= 0; j--) {
        for (int i = j + 1; i < N; i++) EACH_LANE gram[N][j][l] -= gram[i][j][l] * gram[N][i][l];
        EACH_LANE p[j][l] -= gram[N][j][l] *= gram[j][j][l];
    }
}

void fit_spots(long count, int evaluations, const double *starts, const double *data, double *out) {
    for (long first = 0; first < count; first += LANES) {
        double p[N][LANES], pixels[M][LANES], damping = 1e-2;
        for (int l = 0; l < LANES; l++) {
            for (int j = 0; j < N; j++) p[j][l] = starts[(first + l) * N + j];
            for (int k = 0; k < M; k++) pixels[k][l] = data[(first + l) * M + k];
        }
        for (int i = 0; i < evaluations; i++, damping /= 10) step(p, pixels, damping);
        for (int l = 0; l < LANES; l++)
            for (int j = 0; j < N; j++) out[(first + l) * N + j] = p[j][l];
    }
}
