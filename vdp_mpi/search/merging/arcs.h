/* The steps and the arcs that leave one box. Each function follows its namesake in arcs.py, which explains it. */

typedef struct { double middle[N], radius[N], at[N], size[N]; } Frame;
typedef struct { double centre, rest, slope[N], inverse[N]; } Line;
typedef struct { double middle[N], radius[N]; } Part;
typedef struct { double value, slope[N], bend[N], give[N]; Part part; } Piece; /* give is 1/(2·bend) */
typedef struct { Piece cost; Line image[N]; double low[N], high[N], curved[N], least, miss; int is_doubtful; } Step;

static const double FLAT[N];

RULE Frame frame_of(const Box *box, const Patch *patch) {
    Frame frame;
    EACH(j) {
        double middle = box->low[j] / 2 + box->high[j] / 2, unit = patch->radius[j] > 0 ? patch->radius[j] : INF;
        frame.middle[j] = middle, frame.radius[j] = greater(box->high[j] - middle, middle - box->low[j]);
        frame.at[j] = (middle - patch->middle[j]) / unit, frame.size[j] = frame.radius[j] / unit;
    }
    return frame;
}

RULE Line line_of(const Row *row, const Frame *frame) {
    Line line = {row->centre + dot(row->slope, frame->at), row->rest};
    EACH(j) line.slope[j] = row->slope[j] * frame->size[j], line.inverse[j] = 1 / line.slope[j];
    return line;
}

RULE void ends_of(const Line *line, const Part *part, double *low, double *high) {
    double centre = line->centre + dot(line->slope, part->middle);
    double reach = line->rest + dot_of_sizes(line->slope, part->radius);
    *low = centre - reach, *high = centre + reach;
}

RULE double spread_of(const double *slope) {
    double spread = 0;
    EACH(j) spread += fabs(slope[j]);
    return spread;
}

RULE int is_vague(const Line *line) { return line->rest > VAGUE * spread_of(line->slope) + 1e-10 * fabs(line->centre); }

RULE double miss_of(const Line *line, const double *anchor, double low, double high) {
    double value = line->centre + dot(line->slope, anchor);
    return greater(greater(low - value, value - high) / (spread_of(line->slope) + line->rest), 0);
}

/* Returns whether any of the part is left. */
RULE int narrow(Part *part, const Line *line, double low, double high) {
    double least, most;
    ends_of(line, part, &least, &most);
    double above = high - least, below = most - low;
    if (above < 0 || below < 0) return 0;
    EACH(j) {
        double width = 2 * part->radius[j], inverse = line->inverse[j];
        double up = lesser((inverse > 0 ? above : below) * fabs(inverse), width);
        double down = lesser((inverse > 0 ? below : above) * fabs(inverse), width);
        part->middle[j] += (up - down) / 2, part->radius[j] = greater(up + down - width, 0) / 2 + ROUND_OFF;
    }
    return 1;
}

RULE double lowest(const Piece *piece, const double *slope) {
    double value = piece->value;
    EACH(j) {
        double steep = piece->slope[j] - slope[j], middle = piece->part.middle[j], radius = piece->part.radius[j];
        double at = clamped(-steep * piece->give[j], middle - radius, middle + radius);
        value += (steep + piece->bend[j] * at) * at;
    }
    return value;
}

RULE void cost_of(const Cost *form, const Frame *frame, Step *step) {
    Piece *cost = &step->cost;
    cost->value = form->centre - form->rest;
    EACH(j) {
        double pull = dot(form->curvature[j], frame->at), size = frame->size[j];
        double diagonal = form->curvature[j][j] * size * size;
        step->curved[j] = dot_of_sizes(form->curvature[j], frame->size) * size;
        double bend = diagonal + fabs(diagonal) - step->curved[j];
        cost->value += (form->slope[j] + pull) * frame->at[j] + lesser(bend, 0);
        cost->slope[j] = (form->slope[j] + 2 * pull) * size, cost->bend[j] = greater(bend, 0);
    }
    if (!(cost->value >= form->low)) {
        cost->value = form->low;
        EACH(j) cost->slope[j] = cost->bend[j] = 0;
    }
    EACH(j) cost->give[j] = 0.5 / cost->bend[j];
    step->least = greater(lowest(cost, FLAT), form->low);
}

/* Returns whether the move may be admissible. */
RULE int step_of(const Move *move, const Frame *frame, const double *anchor, Step *step) {
    Part *part = &step->cost.part;
    EACH(j) part->middle[j] = 0, part->radius[j] = 1;
    step->miss = 0, step->is_doubtful = move->is_doubtful;
    for (const Row *row = move->margins; row < move->margins + MARGINS && row->high > 0; row++) {
        Line margin = line_of(row, frame);
        if (!narrow(part, &margin, -INF, 0)) return 0;
        step->is_doubtful |= margin.centre + spread_of(margin.slope) + margin.rest > 0 && is_vague(&margin);
        step->miss += miss_of(&margin, anchor, -INF, 0);
    }
    EACH(k) {
        step->image[k] = line_of(move->image + k, frame);
        ends_of(step->image + k, part, step->low + k, step->high + k);
        step->low[k] = greater(step->low[k], move->image[k].low);
        step->high[k] = lesser(step->high[k], move->image[k].high);
        if (step->low[k] > step->high[k]) return 0;
        step->is_doubtful |= is_vague(step->image + k);
    }
    cost_of(&move->cost, frame, step);
    return 1;
}

/* Returns whether the step may lead into the target. */
RULE int arc_of(const Step *step, const Box *target, Piece *piece) {
    *piece = step->cost;
    EACH(k)
        if (target->low[k] > step->low[k] || target->high[k] < step->high[k])
            if (!narrow(&piece->part, step->image + k, target->low[k], target->high[k])) return 0;
    double above = target->offset - target->floor, slope[N] = {0};
    above -= ROUND_OFF * (fabs(target->offset) + fabs(target->floor));
    EACH(k) {
        const Line *image = step->image + k;
        above += target->slope[k] * image->centre - fabs(target->slope[k]) * image->rest;
        EACH(j) slope[j] += target->slope[k] * image->slope[j];
    }
    double reach = dot_of_sizes(slope, piece->part.radius);
    double share = clamped((above + dot(slope, piece->part.middle) + reach) / (2 * reach), 0, 1);
    piece->value += target->floor - ROUND_OFF * fabs(target->floor);
    if (share > 0) {
        piece->value += share * above;
        EACH(j) piece->slope[j] += share * slope[j];
    }
    return 1;
}

RULE double least_of_arc(const Step *step, const Box *target, const Piece *piece) {
    return greater(lowest(piece, FLAT), step->least + target->floor - ROUND_OFF * fabs(target->floor));
}
