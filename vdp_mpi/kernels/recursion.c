/* The fixed part of a kernel: the two calls of the Kernel protocol. generate.py fills in the marked places with the
 * problem's sizes, and with point() and tail(). A frame is the rows of LANES nodes; GROUPS frames advance together, so
 * that the processor has independent work while each waits for its last result. */
/* SIZES */
#define STEPS (c->steps)
#define LAST (STEPS * PER_STAGE)
#define GROUPS 4
#define FOR_GROUPS for (int v = 0; v < groups; v++)
#define ROW(channel, p) (FIXED + (LAST - (p)) * CHANNELS + (channel))
#define ROWS(stage) ROW(0, (int64_t)(stage) * PER_STAGE - 1)
#define RING(start, length, q) ((start) + ((q) > 0 ? (q) : 0) % (length))
#define FIRST_MOVE(mode) (FREE ? 0 : c->first[mode])
#define END_MOVE(mode) (FREE ? LEVELS : c->first[(mode) + 1])
#define LEVEL(move) (FREE ? (move) : c->level[move])
#define TARGET(move) (FREE ? 0 : c->target[move])

typedef struct {
  const double *data, *constants;
  const int64_t *pair_start;
  const int32_t *kind_of, *first, *level, *target;
  const volatile int32_t *stop;
  vec *scratch;
  int64_t steps, met_non_finite;
} Context;

/* FORMULAS */

/* One stage, from one set of frames to another or in place. Sets cost to the stage's Phi; or to inf, where so_far is
 * inf or the stage is not admissible. */
static void take_stage(Context *c, int stage, int groups, const vec *from, int64_t from_rows, vec *to, int64_t to_rows,
                       const vec *u, int u_rows, const vec *so_far, vec *cost) {
  vec alive[GROUPS], sum[GROUPS];
  FOR_GROUPS alive[v] = splat(1), sum[v] = splat(0);
  if (from != to) /* the rows that the first point does not write */
    FOR_GROUPS for (int64_t r = SUMS; r < (FIRST_POINT_LASTS ? FIXED : ROWS(stage)); r++)
      to[v * to_rows + r] = from[v * from_rows + r];
  for (int64_t q = (int64_t)stage * PER_STAGE; q < (int64_t)(stage + 1) * PER_STAGE; q++) {
    FOR_GROUPS point(c, q, from + v * from_rows, to + v * to_rows, u + v * u_rows, sum + v, alive + v);
    from = to, from_rows = to_rows;
  }
  mask spoilt = {0};
  FOR_GROUPS {
    mask began = (mask)(so_far[v] < INFINITY), finite = is_finite(sum[v]);
    spoilt |= began & ~finite;
    cost[v] = choose(began & finite & (mask)(alive[v] != 0), sum[v], splat(INFINITY));
  }
  if (any(spoilt)) c->met_non_finite = 1;
}

/* Equation (2.25), depth first. What a deeper call needs lies after the frames, so the C stack stays small. */
static void descend(Context *c, int stage, int mode, int groups, vec *frames, int64_t rows, const vec *so_far,
                    vec *value, vec *policy) {
  if (STEPS - stage <= (policy ? 0 : TAIL)) {
    mask spoilt = {0};
    FOR_GROUPS {
      vec seen = tail(STEPS - stage, c, mode, frames + v * rows, value + v);
      spoilt |= (mask)(so_far[v] < INFINITY) & ~is_finite(seen);
    }
    if (any(spoilt)) c->met_non_finite = 1;
    return;
  }
  vec *cost = frames + GROUPS * rows, *next = cost + GROUPS, *children = next + GROUPS, *u = c->scratch;
  FOR_GROUPS value[v] = splat(INFINITY);
  for (int move = FIRST_MOVE(mode); move < END_MOVE(mode) && !*c->stop; move++) {
    for (int k = 0; k < LEVEL_TABLES; k++) u[k] = splat(c->data[LEVEL(move) * LEVEL_TABLES + k]);
    take_stage(c, stage, groups, frames, rows, children, ROWS(stage), u, 0, so_far, cost);
    mask live = {0};
    FOR_GROUPS live |= (mask)(cost[v] < INFINITY);
    if (!any(live)) continue;
    descend(c, stage + 1, TARGET(move), groups, children, ROWS(stage), cost, next, 0);
    FOR_GROUPS {
      vec candidate = cost[v] + next[v];
      if (policy) policy[v] = choose(candidate < value[v], splat(LEVEL(move)), policy[v]);
      value[v] = least(candidate, value[v]);
    }
  }
}

/* The vector of row[picks[0]], row[picks[1]], ... */
INLINE vec gather(const double *row, const int64_t *picks) {
#if LANES == 8
  return (vec){row[picks[0]], row[picks[1]], row[picks[2]], row[picks[3]],
               row[picks[4]], row[picks[5]], row[picks[6]], row[picks[7]]};
#elif LANES == 4
  return (vec){row[picks[0]], row[picks[1]], row[picks[2]], row[picks[3]]};
#else
  return (vec){row[picks[0]], row[picks[1]]};
#endif
}

/* Fills frames with `count` nodes, and the lanes left over with the last of them. Returns the frames used. */
static int load(vec *frames, int64_t rows, const double *nodes, int64_t stride, const int64_t *which, int count,
                int64_t picks[GROUPS * LANES]) {
  int groups = (count + LANES - 1) / LANES;
  for (int k = 0; k < groups * LANES; k++) picks[k] = which[k < count ? k : count - 1];
  FOR_GROUPS for (int64_t r = 0; r < rows; r++) frames[v * rows + r] = gather(nodes + r * stride, picks + v * LANES);
  return groups;
}

void to_go(Context *c, int64_t stage, const double *nodes, int64_t stride, const int32_t *modes, const int64_t *chosen,
           int64_t n, double *values, int64_t *levels) {
  vec *frames = c->scratch + GROUPS * LEVEL_TABLES, start[GROUPS] = {{0}}, value[GROUPS], policy[GROUPS] = {{0}};
  int64_t picks[GROUPS * LANES];
  for (int64_t done = 0; done < n && !*c->stop;) {
    int mode = modes[chosen[done]], count = 1;
    while (count < GROUPS * LANES && done + count < n && (FREE || modes[chosen[done + count]] == mode)) count++;
    int groups = load(frames, ROWS(stage), nodes, stride, chosen + done, count, picks);
    descend(c, stage, mode, groups, frames, ROWS(stage), start, value, policy);
    for (int k = 0; k < count; k++, done++)
      values[done] = value[k / LANES][k % LANES], levels[done] = policy[k / LANES][k % LANES];
  }
}

/* `children` and `costs` have room for n rounded up to whole vectors, `room` in each row. */
void advance(Context *c, int64_t stage, const double *nodes, int64_t stride, const double *so_far,
             const int64_t *parents, int64_t n, const int32_t *levels, int64_t stages, double *children, int64_t room,
             double *costs) {
  vec *u = c->scratch, *frames = u + GROUPS * LEVEL_TABLES, total[GROUPS], cost[GROUPS];
  int64_t picks[GROUPS * LANES], rows = ROWS(stage);
  for (int64_t done = 0; done < n && !*c->stop; done += GROUPS * LANES) {
    int count = n - done < GROUPS * LANES ? n - done : GROUPS * LANES;
    int groups = load(frames, rows, nodes, stride, parents + done, count, picks);
    FOR_GROUPS total[v] = gather(so_far, picks + v * LANES);
    for (int64_t i = 0; i < stages; i++) {
      for (int k = 0; k < groups * LANES; k++)
        picks[k] = (int64_t)levels[i * n + done + (k < count ? k : count - 1)] * LEVEL_TABLES;
      FOR_GROUPS for (int k = 0; k < LEVEL_TABLES; k++)
        u[v * LEVEL_TABLES + k] = gather(c->data + k, picks + v * LANES);
      take_stage(c, stage + i, groups, frames, rows, frames, rows, u, LEVEL_TABLES, total, cost);
      FOR_GROUPS total[v] += cost[v];
    }
    for (int64_t r = 0; r < ROWS(stage + stages); r++)
      FOR_GROUPS *(unaligned_vec *)(children + r * room + done + v * LANES) = frames[v * rows + r];
    FOR_GROUPS *(unaligned_vec *)(costs + done + v * LANES) = total[v];
  }
}
