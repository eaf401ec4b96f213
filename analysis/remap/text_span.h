// MOVED
#include "analysis/text/text_span.h"
