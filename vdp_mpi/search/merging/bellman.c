/* One stage of the recursion over boxes, back and forward. bellman.py explains it, and does the same in NumPy.

compiled.py puts the constants, boxes.h and arcs.h before this. Each function that it calls returns a measure of its
work, or -1 if memory ran out. */

typedef struct { Piece piece; double least, value; float curved[N], doubt; } Arc;
/* The arcs of a box. Those that were left out cost at least `beyond`. The best is of the patch's move `lead`. */
typedef struct { Arc *each; long count, room, best, lead; double beyond; } Arcs;

/* Returns the least of the arcs less slope·δ, and says which arc has it. */
static double least_of(const Arcs *arcs, const double *slope, const Arc **active) {
    double least = INF;
    for (const Arc *arc = arcs->each; arc < arcs->each + arcs->count; arc++) {
        double own = lowest(&arc->piece, slope);
        if (own < least) least = own, *active = arc;
    }
    return least;
}

RULE double size_of_plane(const Box *box, const Frame *frame) {
    double size = 0;
    EACH(j) size += fabs(box->slope[j]) * (fabs(frame->middle[j]) + frame->radius[j]);
    return size;
}

RULE void set_offset(Box *box, const Frame *frame, double at_middle) {
    double size = fabs(at_middle) + size_of_plane(box, frame);
    box->offset = greater(at_middle - dot(box->slope, frame->middle) - ROUND_OFF * size, -INF);
}

/* Shares the loss among the axes, by the arc that holds the plane down. */
RULE void set_blame(Box *box, const Arc *active, const double *slope) {
    EACH(j) {
        double jump = lesser(box->loss, 1e30) * (1 - active->piece.part.radius[j]);
        box->blame[j] = fabs(active->piece.slope[j] - slope[j]) + active->curved[j] + jump;
    }
    box->doubt = active->doubt;
}

RULE double gradient_of(const Arc *arc, const double *anchor, int j) {
    return arc->piece.slope[j] + 2 * arc->piece.bend[j] * anchor[j];
}

static void fit(Box *box, const Frame *frame, const double *anchor, const Arcs *arcs) {
    const Arc *best = arcs->each + arcs->best, *active = best;
    double at_anchor = best->value, slope[N] = {0}, trial[N], value = least_of(arcs, slope, &active);
    for (int attempt = 0; attempt < SLOPES; attempt++) {
        if (attempt == 0) EACH(j) trial[j] = box->slope[j] * frame->radius[j];
        if (attempt == 1) EACH(j) trial[j] = gradient_of(best, anchor, j);
        if (attempt == 2) EACH(j) trial[j] = slope[j];
        if (attempt >= 2) EACH(j) trial[j] += (gradient_of(active, anchor, j) - trial[j]) / attempt;
        const Arc *now = best;
        double found = least_of(arcs, trial, &now) + dot(trial, anchor);
        if (attempt > 1 || found > value) active = now;
        if (found > value) {
            value = found;
            EACH(j) slope[j] = trial[j];
        }
    }
    EACH(j) box->slope[j] = frame->radius[j] > 0 ? slope[j] / frame->radius[j] : 0;
    EACH(j) slope[j] = box->slope[j] * frame->radius[j];
    set_offset(box, frame, lesser(least_of(arcs, slope, &active), arcs->beyond - spread_of(slope)));
    box->loss = value > -INF ? greater(at_anchor - greater(value, box->floor), 0) : INF;
    set_blame(box, active, slope);
}

RULE void shrink(Box *box, const Frame *frame, const Arcs *arcs) {
    if (arcs->beyond < INF) return; /* the arcs that were left out may start anywhere */
    EACH(j) {
        double low = 1, high = -1, middle = frame->middle[j], radius = frame->radius[j];
        for (const Arc *arc = arcs->each; arc < arcs->each + arcs->count; arc++) {
            low = lesser(low, arc->piece.part.middle[j] - arc->piece.part.radius[j]);
            high = greater(high, arc->piece.part.middle[j] + arc->piece.part.radius[j]);
        }
        double pad = ROUND_OFF * (fabs(middle) + radius);
        box->low[j] = greater(box->low[j], middle + radius * low - pad);
        box->high[j] = lesser(box->high[j], middle + radius * high + pad);
    }
}

/* Estimates the arc's true value at the anchor. Returns by how far the anchor misses the arc. */
RULE double estimate(Arc *arc, const Move *move, const Frame *frame, const Step *step, const Box *target,
                     const double *anchor) {
    double miss = step->miss, doubt = move->cost.rest;
    EACH(k) {
        miss += miss_of(step->image + k, anchor, target->low[k], target->high[k]);
        doubt += target->slope[k] ? fabs(target->slope[k]) * step->image[k].rest : 0;
        EACH(j) arc->curved[j] += fabs(target->slope[k]) * move->image[k].curved[j] * frame->size[j];
    }
    arc->value = arc->piece.value + doubt, arc->doubt = step->is_doubtful ? INF : doubt;
    EACH(j) arc->value += (arc->piece.slope[j] + arc->piece.bend[j] * anchor[j]) * anchor[j] + step->curved[j];
    return miss;
}

RULE void set_sensitivity(Box *box, const Frame *frame, const Step *step, const Box *target) {
    EACH(j) {
        double own = fabs(step->cost.slope[j]) + step->curved[j], sum = own * own;
        EACH(k) {
            double later = step->image[k].slope[j] * target->sensitivity[k];
            sum += later * later;
        }
        if (frame->radius[j] > 0 && sum > 0) box->sensitivity[j] = sqrt(sum) / frame->radius[j];
    }
}

/* Collects the arcs of a box, and sets its floor. With `refits` it leaves out those that exceed the best by twice its
variation over the box. It begins with the move that was best for the last box, which is a neighbour. */
RULE long gather(Box *box, const Frame *frame, const double *anchor, const Move *moves, long count, Index *index,
                 int refits, Arcs *arcs) {
    double nearest = INF, bar = INF;
    long work = 0, first = arcs->lead < count ? arcs->lead : 0;
    arcs->count = arcs->best = 0, box->floor = arcs->beyond = INF;
    for (long k = 0; k < count; k++) {
        const Move *move = moves + (k == 0 ? first : k == first ? 0 : k);
        Step step;
        if (!step_of(move, frame, anchor, &step)) continue;
        double room = lesser(bar - step.least + ROUND_OFF * (fabs(bar) + fabs(step.least)), INF);
        int hits = meeting(index, move->mode, step.low, step.high, room);
        if (index->has_left_out) arcs->beyond = lesser(bar, arcs->beyond);
        work += 2 + hits;
        if (arcs->count + hits > arcs->room) {
            Arc *larger = realloc(arcs->each, (arcs->room = 2 * (arcs->count + hits)) * sizeof(Arc));
            if (!larger) return -1;
            arcs->each = larger;
        }
        for (int hit = 0; hit < hits; hit++) {
            const Box *target = index->boxes + index->found[hit];
            Arc *arc = arcs->each + arcs->count;
            if (!arc_of(&step, target, &arc->piece)) continue;
            arc->piece.value = greater(arc->piece.value, -INF), arcs->count++;
            arc->least = greater(least_of_arc(&step, target, &arc->piece), -INF), arc->doubt = 0;
            box->floor = lesser(arc->least, box->floor);
            EACH(j) arc->curved[j] = step.curved[j];
            if (!refits || (nearest == 0 && arc->least > arcs->each[arcs->best].value)) continue;
            double miss = estimate(arc, move, frame, &step, target, anchor);
            if (miss < nearest || (miss == nearest && arc->value < arcs->each[arcs->best].value)) {
                nearest = miss, arcs->best = arc - arcs->each, arcs->lead = move - moves;
                set_sensitivity(box, frame, &step, target);
            }
        }
        const Arc *best = arcs->each + arcs->best;
        if (nearest == 0) bar = best->value + 2 * (spread_of(best->piece.slope) + spread_of(best->piece.bend));
    }
    box->floor = lesser(box->floor, arcs->beyond);
    return work;
}

long backward(Box *boxes, long count, const Patch *patches, const Move *moves, const Box *following,
              long targets, long refits) {
    Index index = index_of(following, targets);
    Arcs arcs = {0};
    long work = index.forks ? 0 : -1;
    for (Box *box = boxes; box < boxes + count && work >= 0; box++) {
        const Patch *patch = patches + box->patch;
        Frame frame = frame_of(box, patch);
        double anchor[N], slope[N];
        EACH(j) anchor[j] = box->anchor[j], slope[j] = box->slope[j] * frame.radius[j];
        long own = gather(box, &frame, anchor, moves + patch->first, patch->last - patch->first, &index, refits, &arcs);
        work = own < 0 ? own : work + own;
        const Arc *active;
        if (own < 0 || !arcs.count) box->offset = INF;
        else if (refits) fit(box, &frame, anchor, &arcs), shrink(box, &frame, &arcs);
        else set_offset(box, &frame, least_of(&arcs, slope, &active));
    }
    free(index.forks), free(arcs.each);
    return work;
}

/* Most arcs lead where a better one has been, and then need not be worked out. */
RULE int adds_nothing(const Arrival *arrival, const Box *target, const Step *step, double excess, double so_far) {
    int is_within = (excess >= arrival->excess) & (so_far >= arrival->so_far);
    EACH(k) {
        is_within &= greater(step->low[k], target->low[k]) >= arrival->low[k];
        is_within &= lesser(step->high[k], target->high[k]) <= arrival->high[k];
    }
    return is_within;
}

RULE void arrive(Arrival *arrival, const Box *target, const Step *step, const Part *part, double excess,
                 double so_far) {
    EACH(k) {
        double low, high;
        ends_of(step->image + k, part, &low, &high);
        low = greater(low, greater(step->low[k], target->low[k]));
        high = lesser(high, lesser(step->high[k], target->high[k]));
        arrival->low[k] = lesser(arrival->low[k], low), arrival->high[k] = greater(arrival->high[k], high);
        if (excess < arrival->excess) arrival->anchor[k] = low / 2 + high / 2;
    }
    arrival->excess = lesser(arrival->excess, excess), arrival->so_far = lesser(arrival->so_far, so_far);
}

long forward(const Box *boxes, long count, const Patch *patches, const Move *moves, const Box *following,
             long targets, double most_excess, double most_so_far, Arrival *arrivals) {
    Index index = index_of(following, targets);
    long work = index.forks ? 0 : -1;
    for (const Box *box = boxes; box < boxes + count && work >= 0; box++) {
        const Patch *patch = patches + box->patch;
        Frame frame = frame_of(box, patch);
        double slope[N], plane = box->offset + dot(box->slope, frame.middle);
        EACH(j) slope[j] = box->slope[j] * frame.radius[j];
        plane += ROUND_OFF * (fabs(box->offset) + size_of_plane(box, &frame));
        Step step;
        for (const Move *move = moves + patch->first; move < moves + patch->last && box->floor < INF; move++) {
            if (!step_of(move, &frame, FLAT, &step)) continue;
            double so_far = box->so_far + step.least - ROUND_OFF * (fabs(box->so_far) + fabs(step.least));
            so_far = greater(so_far, -INF);
            if (so_far >= most_so_far) continue;
            int hits = meeting(&index, move->mode, step.low, step.high, INF);
            work += 2 + hits;
            for (int hit = 0; hit < hits; hit++) {
                const Box *target = following + index.found[hit];
                Arrival *arrival = arrivals + index.found[hit];
                Piece piece;
                if (adds_nothing(arrival, target, &step, box->excess, so_far)) continue;
                if (!arc_of(&step, target, &piece)) continue;
                double own = lesser(lowest(&piece, slope) - plane, least_of_arc(&step, target, &piece) - box->floor);
                double excess = box->excess + (box->floor > -INF ? greater(own, 0) * (1 - ROUND_OFF) : 0);
                if (excess < most_excess) arrive(arrival, target, &step, &piece.part, excess, so_far);
            }
        }
    }
    free(index.forks);
    return work;
}

long judge(const Box *boxes, long count, const long *modes, const double *states, const double *blurs, long nodes,
           double *values) {
    Index index = index_of(boxes, count);
    if (!index.forks) return -1;
    for (long k = 0; k < nodes; k++) {
        const double *x = states + N * k, *blur = blurs + N * k;
        double low[N], high[N];
        EACH(j) low[j] = x[j] - blur[j], high[j] = x[j] + blur[j];
        values[k] = INF;
        for (int hit = meeting(&index, modes[k], low, high, INF) - 1; hit >= 0; hit--) {
            const Box *box = boxes + index.found[hit];
            double plane = box->offset + dot(box->slope, x) - dot_of_sizes(box->slope, blur);
            values[k] = lesser(values[k], greater(plane, box->floor));
        }
    }
    free(index.forks);
    return nodes + count / 2;
}
