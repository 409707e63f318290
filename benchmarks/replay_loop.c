/* Policies on a trace, one at a time: a scalar loop over arrivals and probes in order of time.
 * It keeps its place among the speeds from one event to the next, so it never searches. */

enum { ACTIVE_TIME, END, AREA, ENERGY, WAKINGS, LATE, SUMS };

/* An event is the arrival of `job` with `work` or, where `probe` is set, a check of that job when
 * `work` has arrived after it. `gap` is the time to the next event. */
void replay(long policies, long steps, const double *levels, const double *speeds,
            const double *powers, const double *thresholds, long events, long jobs,
            const char *probe, const long *job, const double *work, const double *gap,
            double *sums) {
    for (long p = 0; p < policies; p++, levels += steps, speeds += steps, powers += steps) {
        double workload = 0, now = 0, end = 0, active_time = 0, area = 0, energy = 0;
        long step = 0, oldest = 0, wakings = 0, late = 0;
        int active = 0;
        for (long e = 0; e < events; now += gap[e++]) {
            if (probe[e]) {
                late += workload > 0 && job[e] >= oldest && (!active || workload > work[e]);
            } else {
                if (workload == 0) oldest = job[e];
                workload += work[e];
                while (step + 1 < steps && workload > levels[step + 1]) step++;
                if (!active && workload > (job[e] == jobs - 1 ? 0 : thresholds[p]))
                    active = 1, wakings++;
            }
            double left = gap[e], used = 0;
            if (!active && workload > 0) area += workload * left;
            while (active) {
                double after = workload - left * speeds[step], time = left;
                int through = after <= levels[step];
                if (through) after = levels[step], time = (workload - after) / speeds[step];
                active_time += time, energy += time * powers[step];
                area += time * (workload + after) / 2;
                workload = after;
                if (!through) break;
                left -= time, used += time;
                if (step) step--;
                else active = 0, end = now + used;
            }
        }
        double *own = sums + p * SUMS;
        own[ACTIVE_TIME] = active_time, own[END] = end, own[AREA] = area;
        own[ENERGY] = energy, own[WAKINGS] = wakings, own[LATE] = late;
    }
}
