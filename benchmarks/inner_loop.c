/* The downward pass alone, for two phases and equal steps: the limit of the machine.
   It has no checks, no rescaling and no doubling, and each threshold is on an edge. */

enum { LANES = 32, TERMS = 12, N = 2, WEIGHTS = 3 };
#define EACH(i, count) for (int i = 0; i < (count); i++)

/* Arrays are by group of LANES curves, and have the curve as their last axis. */
void descend(int groups, int steps, double width, double rate,
             const double series[restrict TERMS][N + 1][N + 2],
             const double speeds[restrict][steps][LANES], const double levels[restrict][LANES],
             double h[restrict][WEIGHTS][N][LANES], double kept[restrict][WEIGHTS][N][LANES],
             double integral[restrict][WEIGHTS][LANES]) {
    EACH(g, groups) for (int k = steps - 1; k >= 0; k--) {
        double crossing[LANES], y[LANES], block[N + 1][N + 2][LANES];
        EACH(c, LANES) y[c] = rate * (crossing[c] = width / speeds[g][k][c]);
        EACH(i, N + 1) EACH(j, N + 2) EACH(c, LANES) {
            double sum = series[TERMS - 1][i][j];
            EACH(t, TERMS - 1) sum = sum * y[c] + series[TERMS - 2 - t][i][j];
            block[i][j][c] = sum;
        }
        EACH(w, WEIGHTS) EACH(c, LANES) {
            double speed = speeds[g][k][c], above[N], next[N + 1];
            double level = crossing[c] * (w == 0 ? 1 : w == 1 ? k * width : speed * speed);
            double rise = w == 1 ? width * crossing[c] : 0;
            EACH(j, N) above[j] = h[g][w][j][c];
            EACH(i, N + 1) {
                next[i] = block[i][N][c] * level + block[i][N + 1][c] * rise;
                EACH(j, N) next[i] += block[i][j][c] * above[j];
            }
            EACH(j, N) kept[g][w][j][c] += (k + 1 == levels[g][c]) * above[j];
            EACH(j, N) h[g][w][j][c] = next[j];
            integral[g][w][c] += (k < levels[g][c]) * (level + rise / 2 + y[c] * next[N]);
        }
    }
}
