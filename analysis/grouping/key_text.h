// MOVED
#include "analysis/grouping/key_parts.h"
