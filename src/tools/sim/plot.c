#include "tools/sim/plot.h"

#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "tools/workload/escape.h"

enum {
    WIDTH = 890,
    HEIGHT = 500,
    LEFT = 70,
    RIGHT = 660,
    TOP = 50,
    BOTTOM = 440,
    INSET = 20, /* of the first and last size from the frame */
    LABEL_WIDTH = 44,
    LEGEND_STEP = 22,
};

/* Okabe and Ito's colours, which stay apart for colour-blind readers, and a shape for each. */
static const struct {
    const char *colour, *marker;
} styles[] = {
    {"#0072b2", "m-4 0a4 4 0 0 0 8 0a4 4 0 0 0-8 0"},
    {"#000000", "m-3.5-3.5h7v7h-7z"},
    {"#e69f00", "m0-5l4.5 8h-9z"},
    {"#56b4e9", "m0-5l5 5l-5 5l-5-5z"},
    {"#cc79a7", "m0 5l4.5-8h-9z"},
    {"#009e73", "m-4-4l8 8m0-8l-8 8"},
    {"#d55e00", "m-5 0h10m-5-5v10"},
};
static const char *const dashes[] = {"none", "7 4", "2 3", "9 3 2 3"};

struct plot {
    const struct results *results;
    FILE *out;
    double low, high; /* miss ratios at the frame's bottom and top */
    double step;
};

static double x_of(const struct plot *plot, size_t size)
{
    const struct run *runs = plot->results->runs;
    double first = (double)runs->size, last = (double)runs[plot->results->sizes - 1].size;
    double share = last > first ? log((double)runs[size].size / first) / log(last / first) : 0.5;
    return LEFT + INSET + share * (RIGHT - LEFT - 2 * INSET);
}

static double y_of(const struct plot *plot, double ratio)
{
    return BOTTOM - (ratio - plot->low) / (plot->high - plot->low) * (BOTTOM - TOP);
}

static void choose_range(struct plot *plot)
{
    static const double steps[] = {0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2};
    double least = 1, most = 0;
    for (size_t at = 0; at < plot->results->curves * plot->results->sizes; at++) {
        least = fmin(least, run_miss_ratio(&plot->results->runs[at]));
        most = fmax(most, run_miss_ratio(&plot->results->runs[at]));
    }
    size_t at = 0;
    while (at + 1 < COUNT_OF(steps) && (most - least) / steps[at] > 9)
        at++;
    plot->step = steps[at];
    plot->high = fmax(ceil(most / plot->step), 1) * plot->step;
    plot->low = fmin(floor(least / plot->step) * plot->step, plot->high - plot->step);
}

static void draw_axes(const struct plot *plot)
{
    static const char grid[] = "stroke=\"#dddddd\" fill=\"none\"";
    FILE *out = plot->out;
    for (long tick = lround(plot->low / plot->step); tick <= lround(plot->high / plot->step);
         tick++) {
        double ratio = (double)tick * plot->step, y = y_of(plot, ratio);
        fprintf(out, "<path d=\"M%d %.1fH%d\" %s/>\n", LEFT, y, RIGHT, grid);
        fprintf(out, "<text x=\"%d\" y=\"%.1f\" text-anchor=\"end\">%.*f</text>\n", LEFT - 8, y + 4,
                plot->step < 0.01 ? 3 : 2, ratio);
    }
    double labelled = 0;
    for (size_t size = 0; size < plot->results->sizes; size++) {
        double x = x_of(plot, size), value = (double)plot->results->runs[size].size;
        if (x - labelled < LABEL_WIDTH)
            continue;
        labelled = x;
        int thousands = plot->results->settings->by_memory ? 0 : (value >= 1e4) + (value >= 1e6);
        fprintf(out, "<path d=\"M%.1f %dV%d\" %s/>\n", x, TOP, BOTTOM, grid);
        fprintf(out, "<text x=\"%.1f\" y=\"%d\" text-anchor=\"middle\">%g%.*s</text>\n", x,
                BOTTOM + 20, value / pow(1000, thousands), !!thousands, thousands > 1 ? "M" : "k");
    }
    fprintf(out, "<path d=\"M%d %dV%dH%d\" stroke=\"#444444\" fill=\"none\"/>\n", LEFT, TOP, BOTTOM,
            RIGHT);
    fprintf(out, "<text x=\"%d\" y=\"%d\" text-anchor=\"middle\">%s (log scale)</text>\n",
            (LEFT + RIGHT) / 2, BOTTOM + 45,
            plot->results->settings->by_memory ? "memory in megabytes" : "cache size in items");
    fprintf(out,
            "<text transform=\"translate(20 %d) rotate(-90)\" text-anchor=\"middle\">miss ratio"
            "</text>\n",
            (TOP + BOTTOM) / 2);
}

static void draw_curve(const struct plot *plot, size_t curve)
{
    const struct results *results = plot->results;
    const struct run *runs = results_at(results, curve, 0);
    size_t factors = results->settings->factors.count;
    size_t style = (size_t)results->settings->policies.values[curve / factors] % COUNT_OF(styles);
    const char *colour = styles[style].colour, *marker = styles[style].marker;
    double legend =
        TOP + 8 +
        (double)curve * fmin(LEGEND_STEP, (HEIGHT - TOP - 10.0) / (double)results->curves);
    FILE *out = plot->out;

    fprintf(out,
            "<path stroke=\"%s\" stroke-width=\"1.8\" stroke-dasharray=\"%s\" fill=\"none\" "
            "d=\"M%d %.1fh40",
            colour, dashes[curve % factors % COUNT_OF(dashes)], RIGHT + 16, legend);
    for (size_t size = 0; size < results->sizes; size++)
        fprintf(out, " %c%.1f %.1f", size ? 'L' : 'M', x_of(plot, size),
                y_of(plot, run_miss_ratio(&runs[size])));
    fprintf(out, "\"/>\n<path stroke=\"%s\" stroke-width=\"1.5\" fill=\"none\" d=\"M%d %.1f%s",
            colour, RIGHT + 36, legend, marker);
    for (size_t size = 0; size < results->sizes; size++)
        fprintf(out, " M%.1f %.1f%s", x_of(plot, size), y_of(plot, run_miss_ratio(&runs[size])),
                marker);
    fprintf(out, "\"/>\n<text x=\"%d\" y=\"%.1f\">%s", RIGHT + 62, legend + 4, runs->policy->name);
    if (results->settings->by_memory)
        fprintf(out, " -f %g", runs->factor);
    fputs("</text>\n", out);
}

void plot_write(const struct results *results, FILE *out)
{
    struct plot plot = {.results = results, .out = out};
    choose_range(&plot);
    fprintf(out,
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" "
            "viewBox=\"0 0 %d %d\" font-family=\"sans-serif\" font-size=\"13\">\n"
            "<rect width=\"%d\" height=\"%d\" fill=\"#ffffff\"/>\n"
            "<text x=\"%d\" y=\"30\" font-size=\"16\">Miss ratios of ",
            WIDTH, HEIGHT, WIDTH, HEIGHT, WIDTH, HEIGHT, LEFT);
    const char *name = settings_stream_name(results->settings), *slash = strrchr(name, '/');
    escape_xml(out, slash ? slash + 1 : name);
    fprintf(out, ", %" PRIu64 " requests</text>\n", results->runs->requests);
    draw_axes(&plot);
    for (size_t curve = 0; curve < results->curves; curve++)
        draw_curve(&plot, curve);
    fputs("</svg>\n", out);
}
