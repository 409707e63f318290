/* The downward pass alone, for two phases and equal steps: the limit of the machine.
   It has no checks, no rescaling and no doubling, and each threshold is on an edge. */

enum { LANES = 4, TERMS = 12, N = 2, WEIGHTS = 3 };
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8))); /* a curve in each */
#define EACH(i, count) _Pragma("GCC unroll 12") for (int i = 0; i < (count); i++)

void descend(int groups, int steps, double width, double rate,
             const double series[restrict TERMS][N + 1][N + 2], const lanes speeds[restrict][steps],
             const lanes levels[restrict], lanes h[restrict][WEIGHTS][N],
             lanes kept[restrict][WEIGHTS][N], lanes integral[restrict][WEIGHTS]) {
    for (int g = 0; g < groups; g++) for (int k = steps - 1; k >= 0; k--) {
        lanes speed = speeds[g][k], crossing = width / speed, y = rate * crossing, zero = {0};
        lanes level[] = {crossing, k * width * crossing, speed * speed * crossing};
        lanes rise[] = {zero, width * crossing, zero}, block[N + 1][N + 2], at, below;
        EACH(c, LANES) at[c] = k + 1 == levels[g][c], below[c] = k < levels[g][c];
        EACH(i, N + 1) EACH(j, N + 2) {
            block[i][j] = zero + series[TERMS - 1][i][j];
            EACH(t, TERMS - 1) block[i][j] = block[i][j] * y + series[TERMS - 2 - t][i][j];
        }
        EACH(w, WEIGHTS) {
            lanes next[N + 1];
            EACH(i, N + 1) {
                next[i] = block[i][N] * level[w] + block[i][N + 1] * rise[w];
                EACH(j, N) next[i] += block[i][j] * h[g][w][j];
            }
            EACH(j, N) kept[g][w][j] += at * h[g][w][j], h[g][w][j] = next[j];
            integral[g][w] += below * (level[w] + rise[w] / 2 + y * next[N]);
        }
    }
}
