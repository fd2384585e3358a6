/* The status page: one self-contained file, whose script polls /metrics. */
#pragma once

/* The build makes this string from page.html. */
extern const char page_html[];
