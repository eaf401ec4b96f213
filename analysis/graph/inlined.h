// MOVED
#include "analysis/graph/frames.h"
